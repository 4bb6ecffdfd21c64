"""Writing down a command: as a job file, and as the record in a report or a workbook."""

import json
import os
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from pymc_sae._runtime.output import replacing
from pymc_sae.cli.arguments import flags_of
from pymc_sae.cli.inputs import is_workbook
from pymc_sae.cli.jobs.paths import input_paths, with_inputs
from pymc_sae.cli.output_flags import OUTPUT_FLAGS
from pymc_sae.errors import DataError
from pymc_sae.publishing.repeating import Repetition
from pymc_sae.sampling.run import installed_versions
from pymc_sae.tables.inputs import Input, file_inputs

FORMAT_VERSION = 1
USUAL_COMMAND = "fit"
_NOT_RECORDED = ("quiet", "save_job")  # which change nothing that is written
_OFTEN_NUMBERS = ("poverty_line", "benchmark", "start", "end")
_HEADING = (
    "# A job for 'pymc-sae run'. Its keys are the flags, and its paths start from its folder."
)
_RECORD_HEADING = "# What it was run with. 'pymc-sae run' checks this, if it is here."


def toml_value(value: Any) -> str:
    """Write text, a number, a truth value or a list of them, on one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float):
        return repr(value)
    # JSON's escapes are TOML's too, but it does not escape DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _reads_back_as_number(text: str) -> bool:
    """Tell whether text is a number that needs no quotes to keep its spelling."""
    try:
        return text in (str(float(text)), str(int(float(text))))
    except (ValueError, OverflowError):
        return False


def _line(key: str, name: str, value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    is_number = name in _OFTEN_NUMBERS and _reads_back_as_number(value)
    return f"{key} = {value if is_number else toml_value(value)}"


def _job_text(options: Namespace, digests: Mapping[str, str]) -> str:
    """Write every flag that has a value, including those that took their defaults."""
    lines = [_HEADING]
    if options.command != USUAL_COMMAND:
        lines.append(f"command = {toml_value(options.command)}")
    for key, action in flags_of(options.command).items():
        value = getattr(options, action.dest)
        if value is not None and value is not False and action.dest not in _NOT_RECORDED:
            lines.append(_line(key, action.dest, value))
    # With dotted keys and no [table], a flag that someone adds at the end is still a flag.
    lines += ["", _RECORD_HEADING, f"record.format = {FORMAT_VERSION}"]
    lines += [f'record.sha256.{toml_value(path)} = "{digest}"' for path, digest in digests.items()]
    lines += [
        f"record.versions.{name} = {toml_value(version)}"
        for name, version in installed_versions().items()
    ]
    return "\n".join([*lines, ""])


def _located(path: str) -> Path:
    """Resolve a file's folder. Its own name stays, since that may be a link's."""
    absolute = Path(path).expanduser().absolute()
    return (
        absolute.resolve() if absolute.name == ".." else absolute.parent.resolve() / absolute.name
    )


def _from_folder(folder: Path, path: str) -> str:
    """Give the way from a folder to a file, unless they share nothing but the root."""
    location = _located(path)
    if location.parts[:2] != folder.parts[:2]:
        return location.as_posix()
    return Path(os.path.relpath(location, folder)).as_posix()


def _short_names(paths: list[str]) -> dict[str, str]:
    """Name files without their folders, but for as many as tell two of one name apart."""
    locations = {path: _located(path) for path in paths}
    names = {}
    for path, location in locations.items():
        others = [other.parts for other in locations.values() if other != location]
        depth = 1
        while any(parts[-depth:] == location.parts[-depth:] for parts in others):
            depth += 1
        names[path] = "/".join(location.parts[-depth:])
    return names


def beside(path: str, name: str) -> str:
    """Give the path of a file in another's folder, as a shapefile's parts are."""
    return PurePosixPath(path).with_name(name).as_posix() if PurePosixPath(path).name else path


def _renamed_inputs(read: Mapping[str, list[Input]], rename: Callable[[str], str]) -> list[Input]:
    return [
        each._replace(name=beside(rename(path), each.name))
        for path, inputs in read.items()
        for each in inputs
    ]


def _text_with_paths(
    options: Namespace, inputs: list[Input], of_input: Callable[[str], str], of_output: Any
) -> str:
    renamed = with_inputs(options, lambda _, path: of_input(path))
    for name in OUTPUT_FLAGS:
        if getattr(renamed, name, None) is not None:
            setattr(renamed, name, of_output(name, getattr(renamed, name)))
    return _job_text(renamed, {each.name: each.digest for each in inputs})


def _save(options: Namespace, read: Mapping[str, list[Input]]) -> None:
    folder = _located(options.save_job).parent

    def of_input(path: str) -> str:
        return _from_folder(folder, path)

    inputs = _renamed_inputs(read, of_input)
    text = _text_with_paths(options, inputs, of_input, lambda _, path: of_input(path))
    try:
        content = text.encode()
    except UnicodeEncodeError:
        raise DataError(
            "A flag has bytes that are not UTF-8, which a job file cannot hold."
        ) from None
    with replacing(options.save_job) as draft:
        draft.write_bytes(content)


def _stand_in(flag: str, path: str) -> str:
    """Name an output for the record, so that a file's bytes do not depend on its own name."""
    stem = "repeated" if flag in ("output", "report", "save") else f"repeated-{flag}"
    suffix = {"report": ".html", "save": ".nc"}.get(flag) or Path(path).suffix.lower()
    return stem + suffix


def digested_inputs(options: Namespace) -> dict[str, list[Input]]:
    """Digest the files that are read, by their paths, if any output has a place for that."""
    flags = vars(options)
    has_workbook = any(is_workbook(flags.get(name)) for name in OUTPUT_FLAGS)
    if not (has_workbook or flags.get("report") or options.save_job):
        return {}
    return {path: file_inputs(role, path) for role, path in input_paths(options)}


def recorded(options: Namespace, read: Mapping[str, list[Input]]) -> Repetition:
    """Save the job if that is asked for, and give its record for a report or a workbook.

    By now the options must hold all that the command has decided, such as the seed.
    """
    if options.save_job is not None:
        _save(options, read)
    short_name = _short_names([path for _, path in input_paths(options)]).__getitem__
    inputs = _renamed_inputs(read, short_name)
    text = _text_with_paths(options, inputs, short_name, _stand_in)
    return Repetition(text.encode(errors="backslashreplace").decode(), "", inputs)
