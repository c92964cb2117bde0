"""`dml-lightning predict`, `check` and `export`. Only `check` imports Hydra."""

import argparse
import io
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from dml_lightning.errors import InputError

if TYPE_CHECKING:
    from dml_lightning.pricer.pricer import Pricer
    from dml_lightning.pricer.scenarios import Scenarios

_READING = ("decimal", "encoding", "delimiter", "skip_rows", "sheet")
_MANY_ASSETS = 50


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are `InputError`s."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See --help.")


def predict(argv: Sequence[str]) -> None:
    """Write the price and Greeks of each row of a table."""
    parser = Parser("dml-lightning predict", description=predict.__doc__)
    _add_pricer(parser)
    _add_table(parser)
    gammas = parser.add_mutually_exclusive_group()
    gammas.add_argument("--no-gamma", action="store_true", help="leave gamma out, and save time")
    gammas.add_argument("--gamma", choices=["all", "diagonal"], help="with cross gammas, or not")
    args = parser.parse_args(argv)

    _check_output(args)
    pricer = _load(args)
    scenarios = _scenarios(args, pricer)
    if pricer.assets > _MANY_ASSETS and not (args.gamma or args.no_gamma):
        warnings.warn(
            f"{pricer.assets} assets have {pricer.assets * (pricer.assets + 1) // 2:,} gammas a "
            "row. --gamma diagonal leaves out the cross gammas, and is much faster.",
            stacklevel=1,
        )
    parts = scenarios.priced("diagonal" if args.gamma == "diagonal" else not args.no_gamma)
    _write(args, scenarios, parts)
    if scenarios.outside:
        rows = f"{scenarios.outside:,} of {len(scenarios.table):,} rows"
        warnings.warn(
            f"{rows} lie outside the training range. Do not trust those marked in outside_range.",
            stacklevel=1,
        )


def check(argv: Sequence[str]) -> None:
    """Write each row of a table with a run's price, the true price and the error."""
    parser = Parser("dml-lightning check", description=check.__doc__)
    parser.add_argument("run", help="the folder of a run, or of a sweep's job")
    _add_table(parser)
    parser.add_argument("--paths", type=int, help="of a simulated reference; by default as needed")
    args = parser.parse_args(argv)
    _check_output(args)

    from dml_lightning import checks
    from dml_lightning.app.sweeps import saved_run
    from dml_lightning.validation.given_rows import COLUMNS
    from dml_lightning.validation.reference import BATCHES, MAX_PATHS
    from dml_lightning.validation.report import assess

    if args.paths is not None:
        checks.count("--paths", args.paths, least=BATCHES, most=MAX_PATHS)
    pricer, product = saved_run.load(args.run)
    scenarios = _scenarios(args, pricer)
    rows = scenarios.inputs()
    report = assess(pricer, product, at=rows, paths=args.paths, progress=sys.stderr.isatty())
    assert report.rows is not None
    _write(args, scenarios, scenarios.beside({n: report.rows[n].to_numpy() for n in COLUMNS}))
    print(report, "", *report.notes, sep="\n", file=sys.stdout if args.output else sys.stderr)
    for sentence in report.warnings:
        warnings.warn(sentence, stacklevel=1)


def export(argv: Sequence[str]) -> None:
    """Write a pricer in a form that needs no Python, with its price, Greeks and range flag."""
    parser = Parser("dml-lightning export", description=export.__doc__)
    _add_pricer(parser)
    forms = parser.add_mutually_exclusive_group(required=True)
    forms.add_argument("--onnx", nargs="?", const="", metavar="FILE", help="one ONNX graph")
    forms.add_argument("--c", nargs="?", const="", metavar="FILE", help="one C99 source file")
    parser.add_argument("--prefix", metavar="NAME", help="of the C names; by default 'pricer'")
    parser.add_argument("--output", "-o", type=Path, help="by default beside the pricer")
    args = parser.parse_args(argv)
    suffix, named = (".onnx", args.onnx) if args.c is None else (".c", args.c)
    if args.prefix is not None and args.c is None:
        raise InputError("--prefix goes with --c.")
    if named and args.output:
        raise InputError(f"Name the file once: {named} or {args.output}.")

    source = Path(args.pricer).expanduser()
    file = source / "pricer.safetensors" if source.is_dir() else source
    beside = file.with_suffix(suffix) if file.is_file() else Path(f"pricer{suffix}")
    output = args.output or Path(named or beside)
    _keep_apart(output, file)
    if args.c is None:
        from dml_lightning.pricer.export import export_onnx

        export_onnx(pricer := _load(args), output)
        print(f"Wrote {output}. Its input 'inputs' has the columns: {', '.join(pricer.inputs)}.")
    else:
        from dml_lightning.pricer.c_source import export_c, refuse_module
        from dml_lightning.pricer.storage import module_name

        if file.is_file() and (module := module_name(file)):  # before it asks for the class
            refuse_module(module)
        prefix = "pricer" if args.prefix is None else args.prefix
        export_c(pricer := _load(args), output, prefix)
        print(f"Wrote {output}. {prefix}_evaluate takes the inputs: {', '.join(pricer.inputs)}.")


def _add_table(parser: Parser) -> None:
    parser.add_argument("scenarios", type=Path, help="a table with a column for each input")
    parser.add_argument("--output", "-o", type=Path, help=".csv, .parquet or .npz; else stdout")
    parser.add_argument("--decimal", choices=["point", "comma"], help="if the file does not show")
    parser.add_argument("--encoding", help="if it is neither Unicode nor Windows-1252")
    parser.add_argument("--delimiter", help="comma, semicolon, tab, space, pipe or a sign")
    parser.add_argument(
        "--skip-rows", type=_rows, metavar="ROWS", help="N at the top, or a list such as [2,-1]"
    )
    parser.add_argument("--sheet", help="of a workbook")


def _check_output(args: argparse.Namespace) -> None:
    from dml_lightning.tables import check_output

    if args.output:
        check_output(args.output)
        _keep_apart(args.output, args.scenarios)


def _scenarios(args: argparse.Namespace, pricer: "Pricer") -> "Scenarios":
    from dml_lightning.pricer.scenarios import Scenarios
    from dml_lightning.tables import read_table

    options = {key: getattr(args, key) for key in _READING}
    table = read_table(args.scenarios, expected=pricer.inputs, limited=False, **options)
    return Scenarios(pricer, table)


def _write(args: argparse.Namespace, rows: "Scenarios", parts: Iterator[dict[str, Any]]) -> None:
    from dml_lightning.tables import write_csv, write_parts

    if args.output:
        write_parts(args.output, parts)
        print(f"Wrote {len(rows.table):,} rows to {args.output}")
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_csv(sys.stdout, parts)


def _rows(text: str) -> int | list[int]:
    try:
        if text.isdecimal():
            return int(text)
        return [int(row) for row in text.strip("[]").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give a count, or a list such as [2,-1]") from None


def _add_pricer(parser: Parser) -> None:
    parser.add_argument("pricer", help="a pricer.safetensors, its run's folder, or runs:/<id>")
    parser.add_argument("--module", metavar="mine.Net", help="the class of your own network")


def _load(args: argparse.Namespace) -> "Pricer":
    from dml_lightning.pricer.pricer import Pricer

    if args.module is None:
        return Pricer.load(args.pricer)
    sys.path.append(str(Path.cwd()))
    try:
        module = pkgutil.resolve_name(args.module)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {args.module} ({error}). Run from its folder, or set PYTHONPATH."
        ) from None
    return Pricer.load(args.pricer, module=module)


def _keep_apart(output: Path, source: Path) -> None:
    if source.is_dir() and output.resolve().is_relative_to(source.resolve()):
        raise InputError(f"The output would join the files of {source}. Put it elsewhere.")
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"The output would overwrite {source}. Name another file with --output.")
