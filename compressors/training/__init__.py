"""Builds an image's slot list: samples the files, lets each coder train, keeps the models that pay."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ..coder import BLOCK_SIZE, Coder, Model, SourceFile, Training
from ..policy import check_policy, surcharge
from ..registry import coder_names, find_coder


def _find_coders(names: Sequence[str] | None) -> list[Coder]:
    installed = coder_names()
    for name in names or ():
        if name not in installed:
            raise ValueError(f"unknown coder {name!r}; choose from {', '.join(installed)}")
    return [find_coder(name) for name in installed if names is None or name in names]


def _split_options(options: Mapping[str, str], coders: Sequence[Coder]) -> dict[str, dict[str, str]]:
    """Check keys like `armlib.isa` and their values, and sort them by coder."""
    allowed = {f"{coder.name}.{key}": values for coder in coders for key, values in coder.options.items()}
    by_coder: dict[str, dict[str, str]] = {coder.name: {} for coder in coders}
    for key, value in options.items():
        name, _, setting = key.rpartition(".")
        if name not in by_coder and name in coder_names():
            raise ValueError(f"option {key} needs the coder {name}; add it to the coders or drop the option")
        if key not in allowed:
            hint = f"choose from {', '.join(allowed)}" if allowed else "these coders take none"
            raise ValueError(f"unknown coder option {key!r}; {hint}")
        if value not in allowed[key]:
            raise ValueError(f"{key} cannot be {value!r}; choose from {', '.join(allowed[key])}")
        by_coder[name][setting] = value
    return by_coder


def _learns(coder: Coder, policy: str) -> bool:
    usable = policy != "fast" and surcharge(coder, policy) < BLOCK_SIZE
    return usable and type(coder).train is not Coder.train


def train(
    files: Sequence[SourceFile],
    *,
    coders: Sequence[str] | None = None,
    policy: str = "size",
    jobs: int = 1,
    seed: int = 0,
    options: Mapping[str, str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Model]:
    """The slot list for these files: the coders that need no model, then the models that pay.

    The result does not depend on `jobs`. `progress` is given a share that rises to 1, from any thread.
    Raises ValueError for an unknown coder, policy or option, before any file is read.
    """
    from .ledger import Ledger
    from .sampling import distinct_files, draw_sample

    check_policy(policy)
    chosen = _find_coders(coders)
    settings = _split_options(options or {}, chosen)
    plain = [coder for coder in chosen if not coder.needs_model]
    learners = sorted((c for c in chosen if _learns(c, policy)), key=lambda coder: coder.train_order)
    done = 0.0

    def report(step: int, share: float) -> None:
        nonlocal done
        done = max(done, min(1.0, (step + 0.9 * min(share, 1.0)) / (len(learners) + 1)))
        if progress:
            progress(done)

    files = distinct_files(files) if learners else []
    sample = draw_sample(files, seed)
    jobs = max(jobs, 1)
    ledger = Ledger(sample, policy, jobs)
    for coder in plain:
        ledger.offer(coder, b"")
    for step, coder in enumerate(learners if sample.blocks else (), 1):
        report(step, 0.0)
        standings = ledger.standings()
        training = Training(
            files=files,
            blocks=sample.blocks,
            scale=sample.scale,
            sizes=standings.sizes,
            winners=standings.winners,
            options=settings[coder.name],
            policy=policy,
            jobs=jobs,
            seed=seed,
            progress=partial(report, step),
        )
        for data in coder.train(training):
            if data:
                ledger.offer(coder, data)
    ledger.settle()
    report(len(learners) + 1, 0.0)
    return ledger.models()
