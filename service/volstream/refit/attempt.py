"""One refit from its start to its adoption, wherever its job runs."""

from typing import NamedTuple

from volkernels.likelihood.space import CannotFit
from volstream.engine.assets import Asset
from volstream.engine.engine import Engine, Outcome
from volstream.engine.inputs import Adopt, Fit
from volstream.refit.jobs import RefitJob
from volstream.refit.queue import Reason

Result = Fit | str | None
"""A fit, the reason why the data gave none, or None if a fit was needless."""


class Attempt(NamedTuple):
    """One refit, with what its end needs to know of its start."""

    asset: Asset
    version_key: tuple[int, int, int]
    scored: int
    job: RefitJob

    @staticmethod
    def of(asset: Asset, reason: Reason) -> "Attempt":
        """Copies the asset's window, so the job may run anywhere while ticks go on."""
        job = RefitJob.of(asset, only_if_needed=reason != Reason.REQUESTED)
        return Attempt(asset, asset.version_key, int(asset.state["scored"]), job)

    def run(self) -> Result:
        """Run the job in this thread."""
        try:
            return self.job.run()
        except CannotFit as declined:
            return str(declined)

    def as_if_not_made(self) -> "Attempt":
        """The same, but its end leaves the asset as due as it was."""
        served = self.asset.latest
        return self._replace(scored=int(served["refit_at"]))

    def adoption(self, fit: Fit) -> Adopt:
        """The command that puts the fit in force."""
        return Adopt(self.asset.name, self.version_key, fit)

    def conclude(self, engine: Engine, result: Result) -> Outcome:
        """Adopt the result of `run`, or note why not."""
        if engine.assets.get(self.asset.name) is not self.asset:
            return Outcome()
        if not isinstance(result, Fit):
            return engine.note_refit(self.asset, self.scored, result or "")
        if engine.execute(self.adoption(result)).changed:  # or else it was outdated, and the asset stays due
            engine.note_refit(self.asset, self.scored, "")
        return Outcome.of_change(self.asset)


def refit_now(engine: Engine, asset: Asset, reason: Reason = Reason.REQUESTED) -> Result:
    """Fit an asset, and adopt the result."""
    attempt = Attempt.of(asset, reason)
    attempt.conclude(engine, result := attempt.run())
    return result
