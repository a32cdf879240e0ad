"""The extended and unscented filters and smoothers, on the back end that can serve them."""

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Affine
from hybrid_ssm.inference.linear.kalman import kernel_update
from hybrid_ssm.inference.nonlinear.compiled import Job
from hybrid_ssm.inference.nonlinear.maps import Map, first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian
from hybrid_ssm.inference.nonlinear.operator import recorded_pass
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import eager
from hybrid_ssm.inference.unimodal.recursion import COVARIANCE, Linearise, Options, recurse
from hybrid_ssm.inference.unimodal.roots import Belief


@eager
def infer(
    model: NonlinearGaussian,
    frames: Frames,
    points: SigmaPoints | None,
    options: Options,
    backend: native.Backend,
) -> Posterior:
    """Filter or smooth, with sigma ``points`` or else with Jacobians."""
    job = Job(model, frames, points)
    return job.finished(run(job, options, backend), averaged=points is not None)


def run(job: Job, options: Options, backend: native.Backend) -> Posterior:
    """The posterior, whose angles go on through every turn."""
    model, frames = job.model, job.frames

    def recorded() -> Posterior:
        return recorded_pass(frames, model.prior(frames, compact=True), *job.programs(), options)

    if posterior := job.on_core(backend, recorded):
        return posterior
    fit, y = job.points.regress if job.points else first_order, frames.padded().unbind(1)

    def approximations(whole: Map) -> Linearise:
        maps = whole.per_frame()

        def at(t: int, state: Belief) -> Affine:
            affine = maps[t].approximate(state, fit, y[t])
            # A state that is already lost is the time loop's to report.
            whole.require_sound(affine, frames.valid[:, t] & state.mean.isfinite().all(-1), t)
            return affine

        return at

    stepped = (
        backend != "torch" and not native.traced() and native.chosen(None, y[0], operator=True)
    )
    form = COVARIANCE._replace(update=kernel_update) if stepped else COVARIANCE
    f, h = map(approximations, job.on_torch())
    posterior = recurse(frames, model.prior(frames), f, h, form, **options._asdict())
    if job.points and posterior.means.requires_grad:
        job.require_gradients()
    return posterior
