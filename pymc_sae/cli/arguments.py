"""The command's flags. This imports nothing heavy, so that --help answers at once."""

import argparse
from typing import Any, NoReturn

from pymc_sae.cli.data_flags import add_data_flags
from pymc_sae.cli.output_flags import add_changes, add_output, add_shapes
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.errors import DataError

# Written out, since reading them from the families would make --help wait for NumPy and SciPy.
_CONTINUOUS_MODELS = ("auto", "dg", "cdm", "gdm", "t")
_MODELS = (*_CONTINUOUS_MODELS, "logistic", "negative_binomial", "multinomial", "fh")
_RESPONSE_KINDS = ("continuous", "binary", "count", "categories")

_USAGE_WITH_DATA = (
    "%(prog)s --formula F --sample FILE --area COL\n"
    "         (--means FILE --size COL | --census FILE [--unit COL | --count COL]) [options]\n"
    "       %(prog)s --formula F --table FILE --area COL\n"
    "         (--se COL | --variance COL) [--n COL] [--size COL] [options]"
)
_EXAMPLES = {
    "fit": """pymc-sae fit --formula "corn_hectares ~ corn_pixels + soy_pixels" \\
      --sample corn_sample.csv --area county --means corn_areas.csv --size N \\
      --target mean --seed 1 --output estimates.xlsx --report report.html
  pymc-sae fit --formula "status ~ sex + age_group" --model auto --sample survey.csv \\
      --area district --census cells.csv --count people --weights weight \\
      --target "share(unemployed, among=[employed, unemployed])" --by district --by sex
  pymc-sae fit --formula "rate ~ schooling + night_lights" --table direct.xlsx \\
      --area district --se se --n households --size N --report report.html
  pymc-sae fit --formula "rate ~ schooling" --table rounds.csv --area district --se se \\
      --period year --term Neighbours --shapes districts.gpkg --changes changes.csv
  pymc-sae fit --formula "income ~ age + members" --model auto --sample survey.dta \\
      --area district --census census.csv --weights weight --target poverty_rate --target gini \\
      --poverty-line 9000 --level district --level province --rule width \\
      --output estimates.xlsx --report report.html --save-job job.toml""",
    "compare": """pymc-sae compare --formula "income ~ age" --formula "log(income) ~ age" \\
      --sample survey.xlsx --area district --census census.parquet""",
    "estimate": """pymc-sae estimate fit.nc --target poverty_rate --poverty-line 10900 \\
      --by province --sample survey.xlsx --census census.parquet --unit id""",
    "direct": """pymc-sae direct --formula "income ~ 1" --sample survey.xlsx --area district \\
      --census census.parquet --weights weight --cluster village --strata stratum --by province""",
    "simulate": "pymc-sae simulate --scenario mix10 --replications 20 --sampler gibbs --seed 1",
    "run": "pymc-sae run job.toml",
}
JOB_COMMANDS = ("fit", "compare", "estimate", "direct", "simulate")  # that a job file may hold

# Exit statuses.
BAD_INPUT = 2
NOT_CONVERGED = 3
FAILED_VERDICT = 4
INTERRUPTED = 130  # 128 plus the number of SIGINT, as shells report it
_STATUS = """exit status: 0 success, 2 bad input, 3 not converged, 4 a failed verdict under --strict
  (with 3 and 4, the results are still written)"""


_GIVEN = "given_once"  # where the flags that take one value are noted
_ADVICE_IF_REPEATED = {
    "poverty_line": 'For several lines, repeat --target, as in --target "poverty_rate(900)"',
    "quantile": 'For several, repeat --target, as in --target "quantile(0.9)"',
    "epsilon": 'For several, repeat --target, as in --target "atkinson(2)"',
}


class _Once(argparse.Action):
    """Stores a flag's value, and refuses a second that would silently replace it."""

    def __call__(
        self, parser: argparse.ArgumentParser, options: Any, value: Any, flag: str | None = None
    ) -> None:
        given = vars(options).setdefault(_GIVEN, {})
        first_value = given.setdefault(self.dest, value)
        if first_value != value:
            advice = _ADVICE_IF_REPEATED.get(self.dest, "Give it once")
            parser.error(f"{flag} takes one value, but has {first_value!r} and {value!r}. {advice}")
        setattr(options, self.dest, value)


def was_given(options: argparse.Namespace, name: str) -> bool:
    """Tell whether a flag that takes one value was written, and did not just take its default."""
    return name in getattr(options, _GIVEN, {})


class _Parser(argparse.ArgumentParser):
    commands: "dict[str, _Parser]"

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.register("action", None, _Once)  # for every flag that names no action

    @property
    def by_name(self) -> dict[str, argparse.Action]:
        """Its arguments, other than --help."""
        actions = (action for action in self._actions if action.dest != "help")
        return {action.dest.replace("_", "-"): action for action in actions}

    def error(self, message: str) -> NoReturn:
        raise DataError(f"{message}. See '{self.prog} --help'.")


def _parser_settings(command: str) -> dict[str, Any]:
    text = f"example:\n  {_EXAMPLES[command]}\n\n{_STATUS}"
    return {
        "epilog": text,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _model_name(text: str) -> str:
    return text.lower().replace("-", "_")


def _add_sampling(
    parser: argparse.ArgumentParser, *, several_models: bool, models: tuple[str, ...] = _MODELS
) -> Any:
    group = parser.add_argument_group("sampling")
    if several_models:
        group.add_argument(
            "--model",
            metavar="M",
            type=_model_name,
            choices=models,
            action="append",
            help=f"{', '.join(models)}; may be repeated (default: dg, cdm and gdm, or auto and fh)",
        )
    else:
        group.add_argument(
            "--model",
            metavar="M",
            type=_model_name,
            choices=models,
            default="gdm",
            help=(
                f"{', '.join(models)}; auto chooses the family, scale and terms (default: gdm, or "
                "auto with --table)"
            ),
        )
    group.add_argument(
        "--sampler",
        type=str.lower,
        choices=("nuts", "gibbs", "exact"),
        default="nuts",
        help="(default: nuts)",
    )
    group.add_argument("--seed", metavar="N", type=int, help="the same seed gives the same output")
    return group


def _add_fitting(group: Any) -> None:
    group.add_argument(
        "--family",
        metavar="F",
        type=str.lower,
        choices=_RESPONSE_KINDS,
        help=f"with --model auto: {', '.join(_RESPONSE_KINDS)} (default: as the data show)",
    )
    group.add_argument(
        "--term",
        metavar="T",
        action="append",
        help="such as 'Smooth(age)', or Neighbours with --shapes; may be repeated",
    )
    group.add_argument(
        "--weighted", action="store_true", help="put the survey weights in the likelihood"
    )
    group.add_argument("--draws", metavar="N", type=int, help="a chain (default: until converged)")
    group.add_argument("--tune", metavar="N", type=int, help="warm-up draws a chain")
    group.add_argument("--chains", metavar="N", type=int, default=4, help="(default: 4)")


def _add_targets(parser: argparse.ArgumentParser, *, of_fit: bool = True) -> None:
    default_target = "theta, or mean for auto, fh and the discrete models" if of_fit else "mean"
    group = parser.add_argument_group("targets")
    group.add_argument(
        "--target",
        metavar="T",
        action="append",
        help=(
            "theta, geometric_mean, mean, total, poverty_rate, poverty_gap, poverty_severity, "
            "gini, quintile_share, theil, mean_log_deviation, atkinson, quantile, standard for "
            "emdi's ten, per_exposure, 'share(A)' or 'share(A, among=[A, B])'; for categories, "
            f"mean is the share of each; may be repeated (default: {default_target})"
        ),
    )
    group.add_argument(
        "--poverty-line", metavar="X", help="a number, a column's name, or 'of_median(0.6)'"
    )
    group.add_argument("--quantile", metavar="Q", type=float, help="for quantile, such as 0.5")
    group.add_argument("--epsilon", metavar="E", type=float, help="for atkinson, such as 1")
    group.add_argument(
        "--threshold", metavar="X", type=float, help="add the probability of being above this"
    )
    group.add_argument("--ranks", action="store_true", help="add ranks, with their intervals")
    group.add_argument(
        "--level",
        metavar="COL",
        action="append",
        help="a column, or 'overall'; repeat it for one table that has every level",
    )
    level = group.add_mutually_exclusive_group()
    level.add_argument(
        "--by",
        metavar="COL",
        action="append",
        help="estimate this column's groups, within any --level; repeat it to cross columns",
    )
    level.add_argument("--overall", action="store_true", help="estimate the whole population")
    group.add_argument("--ci-prob", metavar="P", type=float, default=0.9, help="(default: 0.9)")
    if of_fit:
        _add_prediction(group)


def _add_prediction(group: Any) -> None:
    group.add_argument(
        "--benchmark",
        metavar="B",
        help=(
            "a number, 'direct', or a file with a group, its figure and perhaps a column sd; for "
            "several targets the file has a column named target, or a column named after each"
        ),
    )
    group.add_argument(
        "--benchmark-by",
        metavar="COL",
        action="append",
        help="with --benchmark direct: match this column's groups; may be repeated",
    )
    group.add_argument(
        "--errors",
        choices=("model", "sample"),
        help="predict with the model, or the sample's own errors (default: sample for auto)",
    )
    group.add_argument(
        "--error-cut",
        metavar="SD",
        type=float,
        default=USUAL_CUT,
        help=(
            "the least error that may be taken for a mistake; inf for none "
            f"(default: {USUAL_CUT:g})"
        ),
    )
    group.add_argument("--max-draws", metavar="N", type=int, help="use at most this many draws")


def _add_command(
    commands: Any, name: str, purpose: str, usage: str = "%(prog)s [options]"
) -> argparse.ArgumentParser:
    description = f"{purpose[0].upper()}{purpose[1:]}."
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=purpose, description=description, usage=usage, **_parser_settings(name)
    )
    return parser


def _add_fit_command(commands: Any) -> None:
    fit = _add_command(commands, "fit", "fit a model and estimate every area", _USAGE_WITH_DATA)
    fit.add_argument("--formula", metavar="F", required=True, help='such as "log(y) ~ x1 + x2"')
    add_data_flags(fit, required=True)
    sampling = _add_sampling(fit, several_models=False)
    _add_fitting(sampling)
    _add_targets(fit)
    add_changes(fit)
    output = add_output(fit, of_fit=True)
    output.add_argument("--save", metavar="FILE", help="save the fit, as netCDF")


def _add_compare_command(commands: Any) -> None:
    compare = _add_command(commands, "compare", "rank models and formulas by cross-validation")
    compare.add_argument(
        "--formula", metavar="F", required=True, action="append", help="may be repeated"
    )
    compare.add_argument(
        "--kind",
        choices=("unit", "cluster", "area"),
        default="unit",
        help="what to leave out (default: unit)",
    )
    add_data_flags(compare, required=True)
    sampling = _add_sampling(compare, several_models=True)
    _add_fitting(sampling)
    add_shapes(sampling, "for --term Neighbours")
    add_output(compare, of_fit=False)


def _add_estimate_command(commands: Any) -> None:
    estimate = _add_command(
        commands, "estimate", "get new targets from a saved fit", "%(prog)s FIT [options]"
    )
    estimate.add_argument("saved", metavar="FIT", help="a file from fit --save")
    estimate.add_argument(
        "--formula", metavar="F", help="needed with the data if the formula calls functions"
    )
    _add_targets(estimate)
    add_changes(estimate)
    add_output(estimate, of_fit=True)
    add_data_flags(
        estimate, required=False, title="data, as given to fit (for targets that need the census)"
    )


def _add_direct_command(commands: Any) -> None:
    direct = _add_command(
        commands, "direct", "estimate from the survey alone, with no model", _USAGE_WITH_DATA
    )
    direct.add_argument("--formula", metavar="F", help='such as "y ~ 1"')
    add_data_flags(direct, required=False)
    _add_targets(direct, of_fit=False)
    add_output(direct, of_fit=False)


def _add_simulate_command(commands: Any) -> None:
    simulate = _add_command(commands, "simulate", "run the paper's simulation study")
    simulate.add_argument(
        "--scenario",
        action="append",
        choices=("normal", "mix10", "mix40", "t4", "shift3"),
        help="may be repeated (default: all five)",
    )
    simulate.add_argument(
        "--replications", metavar="N", type=int, default=100, help="(default: 100)"
    )
    simulate.add_argument(
        "--truth",
        choices=("theta", "finite_mean"),
        default="theta",
        help="what to score against (default: theta)",
    )
    simulate.add_argument(
        "--checkpoint", metavar="FILE", help="keep finished work here, and carry on from it"
    )
    _add_sampling(simulate, several_models=True, models=_CONTINUOUS_MODELS)
    add_output(simulate, of_fit=False)


def _add_run_command(commands: Any) -> None:
    run = _add_command(
        commands, "run", "repeat the command in a job file", "%(prog)s JOB [options]"
    )
    run.add_argument("job", metavar="JOB", help="a TOML file, as --save-job writes")
    run.add_argument(
        "--allow-changes", action="store_true", help="go on although an input is not as it was"
    )
    group = run.add_argument_group("output, in place of the job's own")
    for flag in ("--output", "--report", "--changes", "--explain", "--save", "--save-job"):
        group.add_argument(flag, metavar="FILE")
    group.add_argument("--quiet", action="store_true", help="show warnings and errors alone")


def flags_of(command: str) -> dict[str, argparse.Action]:
    """Give a command's arguments in order, by their names without the leading dashes."""
    return build_parser().commands[command].by_name


def build_parser() -> _Parser:
    """Describe the command."""
    parser = _Parser(
        prog="pymc-sae",
        description="Outlier-robust small area estimation.",
        **_parser_settings("fit"),
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    _add_fit_command(commands)
    _add_compare_command(commands)
    _add_estimate_command(commands)
    _add_direct_command(commands)
    _add_simulate_command(commands)
    _add_run_command(commands)
    parser.commands = commands.choices
    return parser
