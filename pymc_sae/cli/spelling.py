"""The package's advice, spelt as the command takes it."""

import ast
import re
import shlex

_FLAGS = (
    "area|benchmark|by|census_weights|census|chains|clusters|cluster|count|decimal|draws|encoding|errors|"
    "exposure|family|header_row|max_draws|means|missing|model|n|sampler|se|separator|sheet|"
    "correlation|period|rule|"
    "replicate_scale|replicate_weights|shapes_layer|shapes_on|size|strata|tune|unit|variance|weights"
)
_WITH_THE_DATA = "--sample and --census or --means"
# These hold quotes, so they are respelt before quoted text is set aside.
_LISTS = re.compile(r"\b(area|by|cluster)=(\[[^\[\]]*\])")
_TERMS = re.compile(r"pass terms=\[sae\.terms\.(\w+)\('x'\)\] to fit")
_SHARE = re.compile(r"""sae\.indicators\.(share\((?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")\))""")
# In order: whole phrases first, then what only Python has, and then single arguments.
_PHRASES = {
    r" \(--[^()]* on the command line\)": "",
    r"with sae\.load\(path, data=\.\.\.\)": f"with {_WITH_THE_DATA}",
    r"with data=": f"with {_WITH_THE_DATA}",
    r"Use data from sae\.prepare": f"Give {_WITH_THE_DATA}",
    r"Make such a table with sae\.direct, and give it to sae\.prepare_areas": (
        "Make such a table with pymc-sae direct, and give it as --table"
    ),
    r"a table of units goes to prepare": "a table of units is given as --sample",
    r"With the units, use sae\.prepare": "With the units, use --sample",
    r" (?:in read_table or TableFile|(?:in|to) prepare(?:_areas)?|to estimates)\b": "",
    r'\bkind=(?:"(rate|positive|any)"|(?!"))': lambda match: _with_value(
        "estimate_kind", match[1], None
    ),
    r"in fit\.outliers\(\)": "under Outliers in the report",
    r"(?<==True) to fit\b": "",
    r"\bprepare (has|read)": r"the command \1",
    r"Give prepare a": "Give a",
    r"leave (\w+=) out of prepare": r"leave out \1",
    r"Write the rows out, as in cells\.loc\S+ and prepare them without": (
        "Give a census with a row for each unit, and leave out"
    ),
    r"Look at plots\.calibration\(fit\)": "Look at the calibration plot that --report draws",
    r"Look at plots\.count_frequencies\(fit\)": "Look at the frequencies that --report draws",
    r"Call prepare": "Run the command",
    r"\bsae\.direct\b": "pymc-sae direct",
    r"fit\.save\(path\)": "pymc-sae fit --save",
    r"\bterms\.Smooth of the covariates": "--term 'Smooth(x)' for each covariate x",
    r"\bterms\.(\w+)\(\)": r"--term \1",
    r"(sae\.compare_covariates\(data\)|check_against_gibbs)": r"\1 in Python",
    r"simulation\.design_based": r"\g<0> in Python",
    r"\b(priors=\{[^{}]*\}|max_refits=\d*|fit\.diagnostics)": r"Python's \1",
    r"\btarget_accept=": "a target acceptance of ",
    r"\berror_cut=None": "--error-cut inf",
    r"\bmicrodata=False": "--no-microdata",
    r"\b(weighted|keep_codes)=True": lambda match: _flag(match[1]),
    r'\b(family|model)=("\w+"(?:(?:,| or) "\w+")+)': lambda match: _with_value(
        match[1], match[2].replace('"', ""), None
    ),
    rf'\b({_FLAGS})=(?:"([^"]*)"|(\d+))?': lambda match: _with_value(*match.groups()),
}
# A user's label or value is in single quotes, and must stay as it is.
_QUOTED = re.compile(r"(?<!\w)'(?:[^'\\\n]|\\.)*'(?!\w)")
_HELD = re.compile("\0(\\d+)\0")


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def _with_value(argument: str, text: str | None, number: str | None) -> str:
    value = text or number
    return f"{_flag(argument)} {value}" if value else _flag(argument)


def _repeated(argument: str, names: str) -> str:
    try:
        columns = ast.literal_eval(names)
    except (SyntaxError, ValueError):
        return f"{_flag(argument)} {names}"
    return " ".join(f"{_flag(argument)} {shlex.quote(str(name))}" for name in columns)


def _for_a_shell(text: str) -> str:
    """Quote text, in double quotes where those are safe, since they keep its own readable."""
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'


def for_the_command(text: str) -> str:
    """Respell a message's arguments as flags, and say which advice needs Python."""
    quotations: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        quotations.append(match[0])
        return f"\0{len(quotations) - 1}\0"

    text = text.replace("\0", "\\x00")  # NUL is kept for marking the text that is set aside
    text = _LISTS.sub(lambda match: _repeated(match[1], match[2]), text)
    text = _TERMS.sub(r"pass --term '\1(x)'", text)
    text = _SHARE.sub(lambda match: f"--target {_for_a_shell(match[1])}", text)
    text = _QUOTED.sub(set_aside, text)
    for pattern, spelling in _PHRASES.items():
        wrapped = pattern.replace(" ", r"\s+")  # a verdict's lines are broken anywhere
        text = re.sub(wrapped, spelling, text)  # type: ignore[call-overload]
    return _HELD.sub(lambda match: quotations[int(match[1])], text)
