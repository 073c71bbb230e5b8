"""One refit from its start to its adoption, wherever its job runs."""

from typing import NamedTuple

from volkernels.likelihood.space import CannotFit
from volstream.engine.assets import Asset
from volstream.engine.engine import Engine, Outcome
from volstream.engine.inputs import Adopt, Fit
from volstream.refit.jobs import RefitJob


class Attempt(NamedTuple):
    """One refit, with what its end needs to know of its start."""

    asset: Asset
    version_key: tuple[int, int, int]
    scored: int
    job: RefitJob

    @staticmethod
    def of(asset: Asset) -> "Attempt":
        """Copies the asset's window, so the job may run anywhere while ticks go on."""
        return Attempt(asset, asset.version_key, int(asset.state["scored"]), RefitJob.of(asset))

    def run(self) -> Fit | str:
        """The fit, or the reason why there is none."""
        try:
            return self.job.run()
        except CannotFit as declined:
            return str(declined)

    def adoption(self, fit: Fit) -> Adopt:
        """The command that puts the fit in force."""
        return Adopt(self.asset.name, self.version_key, fit)

    def conclude(self, engine: Engine, result: Fit | str) -> Outcome:
        """Adopt the result of `run`, or note why not."""
        if engine.assets.get(self.asset.name) is not self.asset:
            return Outcome()
        if isinstance(result, str):
            return engine.note_refit(self.asset, self.scored, result)
        engine.execute(self.adoption(result))
        engine.note_refit(self.asset, self.scored, "")
        return Outcome.of_change(self.asset)


def refit_now(engine: Engine, asset: Asset) -> Fit | str:
    """Fit an asset and adopt the result. Gives the fit, or the reason why there is none."""
    attempt = Attempt.of(asset)
    attempt.conclude(engine, result := attempt.run())
    return result
