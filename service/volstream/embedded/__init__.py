"""The back end with no broker: a log and the state in two SQLite files of a data directory."""
