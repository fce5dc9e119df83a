"""The verbs that run a config. Each hands all its flags, as `locals()`, to a `Job`."""

import functools

import jaxsens
from jaxsens.cli import flags
from jaxsens.cli.common import Confidence, Format, Output, Plot
from jaxsens.cli.job import Job
from jaxsens.errors import InfeasibleError, InputError


def estimate(
    config: flags.ConfigOrSBML,
    time: flags.Time = None,
    scale: flags.Scale = None,
    changes: flags.Set = None,
    measure: flags.Measure = None,
    wrt: flags.Wrt = None,
    method: flags.Method = None,
    order: flags.Order = None,
    samples: flags.Samples = None,
    rel_error: flags.RelError = None,
    max_seconds: flags.MaxSeconds = None,
    max_steps: flags.MaxSteps = None,
    confidence: Confidence = None,
    seed: flags.Seed = None,
    format: Format = None,
    output: Output = None,
    plot: Plot = None,
    bandwidth: flags.Bandwidth = None,
    step: flags.Step = None,
    assume_valid: flags.AssumeValid = None,
    audit: flags.Audit = None,
    sampling: flags.Sampling = None,
    precision: flags.Precision = None,
    device: flags.Device = None,
    compiler: flags.Compiler = None,
    checkpoint: flags.Checkpoint = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Values and derivatives, with intervals."""
    job = Job(locals())
    arguments = job.arguments("wrt", "order", "sampling", "checkpoint", "audit")
    arguments["method"] = job.method()
    with job.executor() as executor:
        run = functools.partial(jaxsens.estimate, job.study, job.params, executor=executor, **arguments)
        if time is None:
            return job.emit(run())

        from jaxsens.cli.sbml import estimate_and_rank, ranked

        is_default = samples is None and rel_error is None
        if wrt or order == 0:
            return job.emit(ranked(run(wrt=wrt), job.study, [], is_default))
        job.emit(estimate_and_rank(run, job.study, job.params, is_default))


def compare(
    config: flags.Config,
    changes: flags.Set = None,
    measure: flags.Measure = None,
    wrt: flags.Wrt = None,
    methods: flags.Methods = None,
    horizon: flags.Horizons = None,
    at: flags.SweepAt = None,
    samples: flags.Samples = None,
    rel_error: flags.RelError = None,
    max_seconds: flags.MaxSeconds = None,
    max_steps: flags.MaxSteps = None,
    confidence: Confidence = None,
    seed: flags.Seed = None,
    format: Format = None,
    output: Output = None,
    plot: Plot = None,
    histograms: flags.Histograms = None,
    bandwidth: flags.Bandwidth = None,
    step: flags.Step = None,
    audit: flags.Audit = None,
    precision: flags.Precision = None,
    device: flags.Device = None,
    compiler: flags.Compiler = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Every method side by side: variance, time and bias."""
    job = Job(locals())
    arguments = job.arguments("wrt", "audit")
    arguments["methods"] = job.methods(methods or [], ("bandwidth", "step")) or None
    arguments |= {"horizons": flags.lengths(horizon or []) or None, "at": flags.grid("--at", at or []) or None}
    arguments |= {} if histograms is None else {"histograms": True}
    with job.executor() as executor:
        job.emit(jaxsens.compare(job.study, job.params, executor=executor, **arguments))


def what_if(
    config: flags.Config,
    at: flags.At = None,
    simulate: flags.Simulate = None,
    weights: flags.Weights = None,
    common_random_numbers: flags.CommonNumbers = None,
    changes: flags.Set = None,
    measure: flags.Measure = None,
    samples: flags.Samples = None,
    rel_error: flags.RelError = None,
    max_seconds: flags.MaxSeconds = None,
    max_steps: flags.MaxSteps = None,
    confidence: Confidence = None,
    seed: flags.Seed = None,
    format: Format = None,
    output: Output = None,
    plot: Plot = None,
    precision: flags.Precision = None,
    device: flags.Device = None,
    compiler: flags.Compiler = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Values at other parameters, without simulating there."""
    job = Job(locals())
    points = {"predict": flags.grid("--at", at or []), "simulate": flags.grid("--simulate", simulate or [])}
    arguments = {**job.config.what_if, **job.arguments("weights", "common_random_numbers")}
    arguments |= {key: value for key, value in points.items() if value}
    if "predict" not in arguments:
        raise InputError("say where to predict: give --at NAME=VALUES, or `predict` in the config's [what_if].")
    with job.executor() as executor:
        job.emit(jaxsens.what_if(job.study, job.params, executor=executor, **arguments))


def optimize(
    config: flags.Config,
    changes: flags.Set = None,
    measure: flags.Measure = None,
    method: flags.Method = None,
    samples: flags.Samples = None,
    rel_error: flags.RelError = None,
    max_seconds: flags.MaxSeconds = None,
    max_steps: flags.MaxSteps = None,
    confidence: Confidence = None,
    seed: flags.Seed = None,
    format: Format = None,
    output: Output = None,
    plot: Plot = None,
    bandwidth: flags.Bandwidth = None,
    step: flags.Step = None,
    assume_valid: flags.AssumeValid = None,
    audit: flags.Audit = None,
    precision: flags.Precision = None,
    device: flags.Device = None,
    compiler: flags.Compiler = None,
    checkpoint: flags.Checkpoint = None,
    budget: flags.Budget = None,
    starts: flags.Starts = None,
    sampling: flags.Sampling = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """The best parameters, under chance constraints too.

    The problem is the config's [optimize]. --samples and --rel-error govern the final check on fresh samples.
    """
    job = Job(locals())
    if not job.config.optimize:
        raise InputError(f"{config} has no [optimize] table. For a model of one, see `jaxsens examples service_level`.")
    arguments = {**job.config.optimize, **job.arguments("checkpoint", "audit", "starts"), "method": job.method()}
    if sampling is not None or job.settings.get("sampling") == "importance":  # [run] may name a kind for estimate alone
        arguments |= job.arguments("sampling")
    arguments |= {} if budget is None else {"budget": flags.count(budget, "--budget")}
    try:
        with job.executor() as executor:
            job.emit(jaxsens.optimize(job.study, job.params, executor=executor, **arguments))
    except InfeasibleError as error:
        if error.result is not None:  # its solution is null, and its history shows what was tried
            job.emit(error.result)  # type: ignore[arg-type]
        raise


def select(
    config: flags.Config,
    candidates: flags.Candidates = None,
    minimize: flags.Minimize = None,
    maximize: flags.Maximize = None,
    within: flags.Within = None,
    changes: flags.Set = None,
    measure: flags.Measure = None,
    samples: flags.Samples = None,
    rel_error: flags.RelError = None,
    max_seconds: flags.MaxSeconds = None,
    max_steps: flags.MaxSteps = None,
    confidence: Confidence = None,
    seed: flags.Seed = None,
    format: Format = None,
    output: Output = None,
    plot: Plot = None,
    precision: flags.Precision = None,
    device: flags.Device = None,
    compiler: flags.Compiler = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """The best of several designs, with a guarantee.

    The flags override the config's [select]. --samples and --rel-error govern the last run, on fresh samples.
    """
    job = Job(locals())
    overridden = ("minimize", "maximize") if minimize or maximize else ()
    arguments = {key: value for key, value in job.config.select.items() if key not in overridden}
    arguments |= job.arguments("minimize", "maximize", "within")
    arguments |= {"candidates": flags.grid("--candidates", candidates)} if candidates else {}
    if "candidates" not in arguments:
        raise InputError("name the designs: give --candidates NAME=VALUES, or `candidates` in the config's [select].")
    with job.executor() as executor:
        job.emit(jaxsens.select(job.study, job.params, executor=executor, **arguments))
