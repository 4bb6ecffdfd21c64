"""From a job file to the options of its command, by way of the command's own parser."""

import argparse
import codecs
import datetime
import tomllib
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.cli.arguments import JOB_COMMANDS, build_parser, flags_of
from pymc_sae.cli.jobs.paths import input_paths, with_inputs
from pymc_sae.cli.jobs.writing import FORMAT_VERSION, USUAL_COMMAND, beside
from pymc_sae.cli.output_flags import OUTPUT_FLAGS
from pymc_sae.errors import DataError
from pymc_sae.sampling.run import installed_versions
from pymc_sae.tables.inputs import file_inputs

_RECORD_KEYS = {"format": int, "sha256": dict, "versions": dict}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"It cannot be read: {error.strerror}.") from None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError:
        raise DataError("It is not text in UTF-8. Save it in that encoding.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"It is not TOML: {error}. Put text in quotes, give each key once, and write a path "
            "with / between its folders."
        ) from None


def _checked_record(record: Any) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise DataError("The key 'record' is for what the job was run with. Leave it out.")
    version = record.get("format", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"It is in format {version}, which is newer than this pymc-sae reads "
            f"({FORMAT_VERSION}). Upgrade pymc-sae."
        )
    for key, value in record.items():
        if not isinstance(value, _RECORD_KEYS.get(key, ())):
            raise DataError(f"Its record cannot have {quoted(key)} as it stands. Leave that out.")
    return record


def _text(key: str, value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise DataError(f"The key {quoted(key)} takes text or a number, not {quoted(value)}.")
    return str(value)


def _arguments_of(key: str, action: argparse.Action, value: Any) -> list[str]:
    """Write one key as the command's arguments."""
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise DataError(f"The key {quoted(key)} takes true or false, not {quoted(value)}.")
        if key == "microdata" and not value:  # which must not mean the usual, of showing them
            return ["--no-microdata"]
        return [f"--{key}"] if value else []
    if key == "label" and isinstance(value, dict):
        value = [f"{column}={_text(key, label)}" for column, label in value.items()]
    texts = [_text(key, each) for each in (value if isinstance(value, list) else [value])]
    if key == "replicate-scale":
        texts = [",".join(texts)]
    return [f"--{key}={text}" for text in texts]


def _arguments(command: str, job: Mapping[str, Any]) -> Iterator[str]:
    flags = flags_of(command)
    positional = []
    yield command
    for written, value in job.items():
        key = written.lstrip("-").replace("_", "-")
        if key not in flags:
            nearest = suggestion(key.lower(), [*flags, "command"])
            raise DataError(
                f"There is no key {quoted(written)}.{nearest} The keys are the flags in "
                f"'pymc-sae {command} --help'."
            )
        if flags[key].option_strings:
            yield from _arguments_of(key, flags[key], value)
        else:
            positional.append(_text(key, value))
    yield from ["--", *positional] if positional else []


def _parsed(path: Path) -> tuple[Namespace, dict[str, Any]]:
    """Give a job's options, with its paths as they are written, and its record."""
    job = _read_toml(path)
    record = _checked_record(job.pop("record", {}))
    command = job.pop("command", USUAL_COMMAND)
    if command not in JOB_COMMANDS:
        raise DataError(
            f"Its command must be one of {listing(JOB_COMMANDS)}, not {quoted(command)}."
        )
    return build_parser().parse_args(list(_arguments(command, job))), record


def _located(folder: Path, path: str) -> str:
    return str(folder / Path(path).expanduser())


def _changed_files(options: Namespace, folder: Path, digests: Mapping[str, Any]) -> list[str]:
    """Name the files that are not as the job recorded them. A newly named one has no record."""
    changed = []
    for role, path in input_paths(options) if digests else ():
        for each in file_inputs(role, _located(folder, path)):
            written = beside(path, each.name)
            if digests.get(written, each.digest) != each.digest:
                changed.append(f"the {role} file {quoted(written)}")
    return list(dict.fromkeys(changed))


def _notice_versions(recorded: Mapping[str, Any]) -> None:
    installed = installed_versions()
    others = [
        f"{name} {version} (now {installed[name]})"
        for name, version in recorded.items()
        if installed.get(name, version) != version
    ]
    if others:
        notify(
            f"The job was run with {listing(others, len(others), quote=False)}. The estimates may "
            "differ by their Monte Carlo error, and the files will not have the same bytes."
        )


def job_options(given: Namespace) -> Namespace:
    """Read the job that 'run' names. Any outputs that 'run' was given take the place of its own."""
    path = Path(given.job).expanduser()
    try:
        options, record = _parsed(path)
    except DataError as error:
        text = str(error)
        raise DataError(
            f"Cannot run the job {quoted(given.job)}. {text[0].upper()}{text[1:]}"
        ) from None
    changed = _changed_files(options, path.parent, record.get("sha256", {}))
    if changed:
        fact = f"These inputs differ from those that the job was run with: {', '.join(changed)}."
        if not given.allow_changes:
            raise DataError(f"{fact} To use them as they now are, add --allow-changes.")
        notify(fact)
    _notice_versions(record.get("versions", {}))

    options = with_inputs(options, lambda _, each: _located(path.parent, each))
    for name in OUTPUT_FLAGS:
        if getattr(given, name, None) is not None:
            if name not in options:
                raise DataError(f"The job's command, {options.command}, takes no --{name}.")
            setattr(options, name, getattr(given, name))
        elif getattr(options, name, None) is not None:
            setattr(options, name, _located(path.parent, getattr(options, name)))
    options.quiet |= given.quiet
    options.job = given.job
    return options
