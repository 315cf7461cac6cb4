import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, BinaryIO

import click

from compressors.xml import srml, xsaqct
from compressors.xml.scan import XmlError

from ..base.errors import Error
from ..host.newfile import check_target, new_file, refuse_same_file
from .options import as_json, force

_output = click.option(
    "--output", "-o", metavar="FILE", default="-", help="Where the result goes.  [default: standard output]"
)
_rules = click.option("--rules", "-r", metavar="FILE", required=True, help="The SRML rule file.")


@contextmanager
def _reading(path: str) -> Iterator[BinaryIO]:
    """Opens a file, or standard input for "-", and names it in errors."""
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            yield file
    except (XmlError, xsaqct.ArchiveError) as error:
        raise Error(f"{'standard input' if path == '-' else path}: {error}") from None


def _check(output: str, force: bool, *inputs: str) -> None:
    if inputs.count("-") > 1:
        raise click.UsageError("Only one input can be standard input.")
    if output not in ("-", os.devnull):
        for path in inputs:
            refuse_same_file(path, output)
        check_target(output, force)


def _write(pieces: Iterable[bytes], output: str, force: bool) -> None:
    if output in ("-", os.devnull):
        with nullcontext(sys.stdout.buffer) if output == "-" else open(output, "wb") as stream:
            stream.writelines(pieces)
    else:
        with new_file(output, force=force) as scratch, open(scratch, "wb") as file:
            file.writelines(pieces)


def _read_rules(path: str | None) -> list[srml.Rule]:
    if path is None:
        return []
    with _reading(path) as file:
        return srml.read_rules(file)


def _read_document(path: str) -> srml.Document:
    with _reading(path) as file:
        return srml.Document(file)


def _apply(change: Callable[..., bytes], document: str, rules: str, output: str, force: bool) -> None:
    _check(output, force, document, rules)
    given = _read_rules(rules)
    with _reading(document) as file:
        _write([change(srml.Document(file), given)], output, force)


def _learners(ctx: click.Context, param: click.Parameter, text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    for name in names:
        if name not in srml.LEARNERS:
            raise click.BadParameter(f"unknown learner {name!r}; choose from {', '.join(srml.LEARNERS)}.")
    return names


@click.group("xml")
def command() -> None:
    """Compact, pack and query XML documents. A file named - is standard input.

    \b
    Example:
      tncfs xml pack data.xml -o data.xsq
      tncfs xml query data.xsq '//entry/@name'
    """


@command.command("learn")
@click.argument("documents", metavar="XML...", nargs=-1, required=True)
@click.option("--rules", "-r", metavar="FILE", help="Rules of your own, to keep and to add to.")
@click.option(
    "--learners",
    metavar="A,B",
    default=",".join(srml.LEARNERS),
    callback=_learners,
    show_default=True,
    help="The kinds of rule to look for.",
)
@_output
@force
def _learn(
    documents: tuple[str, ...], rules: str | None, learners: list[str], output: str, force: bool
) -> None:
    """Learn SRML rules that compute the documents' attributes.

    \b
    Example:
      tncfs xml learn data.xml -o data.srml
    """
    _check(output, force, *documents, rules or "")
    given = _read_rules(rules)
    _write(
        [srml.dump_rules(srml.learn(list(map(_read_document, documents)), given, learners))], output, force
    )


@command.command("reduce")
@click.argument("document", metavar="XML")
@_rules
@_output
@force
def _reduce(**arguments: Any) -> None:
    """Leave out the attributes that the rules compute.

    \b
    Example:
      tncfs xml reduce data.xml --rules data.srml -o small.xml
    """
    _apply(srml.reduce, **arguments)


@command.command("complete")
@click.argument("document", metavar="XML")
@_rules
@_output
@force
def _complete(**arguments: Any) -> None:
    """Put back the attributes that 'reduce' left out, with the same rules.

    \b
    Example:
      tncfs xml complete small.xml --rules data.srml -o whole.xml
    """
    _apply(srml.complete, **arguments)


@command.command("pack")
@click.argument("document", metavar="XML")
@_output
@force
def _pack(document: str, output: str, force: bool) -> None:
    """Compress a document into a file that can be queried.

    \b
    Example:
      tncfs xml pack data.xml -o data.xsq
    """
    if output == "-" and sys.stdout.isatty():
        raise click.UsageError("Packed data is not for a terminal; give -o FILE.")
    _check(output, force, document)
    with _reading(document) as file:
        _write(xsaqct.pack(file), output, force)


@command.command("unpack")
@click.argument("packed")
@_output
@force
def _unpack(packed: str, output: str, force: bool) -> None:
    """Give back a packed document, byte for byte.

    \b
    Example:
      tncfs xml unpack data.xsq -o copy.xml
    """
    _check(output, force, packed)
    with _reading(packed) as file:
        _write(xsaqct.unpack(file), output, force)


@command.command("query")
@click.argument("packed")
@click.argument("path")
@click.option("--count", is_flag=True, help="Print only how many matches there are.")
@as_json
def _query(packed: str, path: str, count: bool, as_json: bool) -> None:
    """Print what a path matches in a packed document, one match a line, in UTF-8.

    A path has steps /name, //name and /*, each with any of the tests [2], [@a] and [@a='value'].
    It may end in /@name, /@* or /text(); otherwise elements are printed as XML.

    \b
    Example:
      tncfs xml query data.xsq "//entry[@id='7']/@name"
    """
    try:
        query = xsaqct.Query(path, counting=count)
    except xsaqct.PathError as error:
        raise click.BadParameter(f"{error}.", param_hint="PATH") from None
    with _reading(packed) as file:
        if not (count or as_json):
            sys.stdout.buffer.writelines(f"{match}\n".encode() for match in query.run(file))
            return
        matches = [] if count else list(query.run(file))
        total = sum(1 for _ in query.run(file)) if count else len(matches)
    report = {"count": total, "container_bytes": query.size, "decoded_bytes": query.decoded}
    click.echo(json.dumps(report if count else report | {"matches": matches}) if as_json else total)
