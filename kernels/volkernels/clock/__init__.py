"""One model of a market's clock. It answers: what size is due for the return from this time to that?

    state       the row in which one asset's clock keeps all that it has learned
    timetable   what may be known beforehand: a zone's offsets, and an exchange's sessions
    pace        the usual time between ticks
    breaks      the nights, lunches and weekends that the ticks have shown
    schedule    when the next tick is due, by the timetable and the breaks together
    pattern     the usual size at each time of day
    sizes       the answer, and what each tick teaches

Times are seconds since the epoch. A size is a factor on the standard deviation, about 1 for an ordinary tick.
"""
