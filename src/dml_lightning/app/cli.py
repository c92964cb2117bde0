"""The command line: choose the command, and turn failures into short messages."""

import argparse
import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from dml_lightning.app.commands import Parser, check, export, predict
from dml_lightning.app.jobs import interrupts
from dml_lightning.app.sweeps.catalog import help_text
from dml_lightning.errors import DmlError, InputError, suggest
from dml_lightning.messages import redact, warn

COMMANDS = ("predict", "check", "export", "simulate", "dashboard")
_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command in `argv`, and exit with a non-zero status if it fails."""
    if argv is None:  # the process is ours; the collector would take a quarter of its imports' time
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    with interrupts.handled(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        try:
            _run(list(sys.argv[1:] if argv is None else argv))
        except KeyboardInterrupt as interrupt:
            print(f"Interrupted.{interrupt}", file=sys.stderr)
            sys.exit(128 + (interrupts.received() or signal.SIGINT))
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except (DmlError, OSError) as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            print(f"Error: {redact(str(error))}", file=sys.stderr)
            sys.exit(1)


def _run(argv: list[str]) -> None:
    """Run a command. It ends in an interrupt if one came, whatever a library made of that."""
    try:
        _dispatch(argv)
    except Exception:
        interrupts.check()
        raise
    interrupts.check()


def _dispatch(argv: list[str]) -> None:
    """Each command imports only what it needs, so that `--help` and `predict` start fast."""
    command, rest = (argv[0], argv[1:]) if argv else ("", [])
    if command == "predict":
        predict(rest)
    elif command == "check":
        check(rest)
    elif command == "export":
        export(rest)
    elif command == "simulate":
        _simulate(rest)
    elif command == "dashboard":
        _dashboard(rest)
    elif command.isalpha():
        hint = suggest(command, COMMANDS)
        raise InputError(f"'{command}' is neither a command nor a KEY=VALUE setting. {hint}")
    else:
        _train(argv)


def _train(argv: list[str]) -> None:
    parser = Parser(add_help=False)
    _add_config_arguments(parser)
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--run", "-r", action="store_true")
    shows = [  # Hydra's flags that print and stop
        parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"]),
        parser.add_argument("--package", "-p"),
        parser.add_argument("--info", "-i", nargs="?", const="all", choices=_TOPICS),
        parser.add_argument("--resolve", action="store_true"),
        parser.add_argument("--hydra-help", action="store_true"),
        parser.add_argument("--shell-completion", "-sc", action="store_true"),
    ]
    args = parser.parse_intermixed_args(argv)  # Hydra takes no settings on both sides of a flag
    if args.help or args.version:
        own = args.config_path or args.config_dir
        print(help_text(own) if args.help else version("dml-lightning"))
        return
    if (args.resolve or args.package) and not args.cfg:
        raise InputError("--resolve and --package go with --cfg, as in --cfg job --resolve.")
    if args.run and args.multirun:
        raise InputError("Give --run or --multirun, but not both.")

    if args.shell_completion and "".join(args.overrides).startswith("query="):
        from dml_lightning.app.sweeps.completion import complete

        words = complete(args.overrides[0], COMMANDS, parser.parse_intermixed_args)
        print(*words, sep="\n" if args.overrides == ["query=fish"] else " ")
        return

    from dml_lightning.app.sweeps import entry
    from dml_lightning.app.sweeps.compose import Composer

    composer = Composer(args.config_dir, args.config_name, args.config_path)
    given = {flag.option_strings[0]: getattr(args, flag.dest) for flag in shows}
    if flags := [
        key if value is True else f"{key}={value}" for key, value in given.items() if value
    ]:
        entry.show(composer, args.overrides, flags)
    else:
        entry.train(composer, args.overrides, args.multirun)


def _simulate(argv: list[str]) -> None:
    parser = Parser("dml-lightning simulate", description="Write a product's labels to a file.")
    parser.add_argument("output", type=Path, help="a .csv, .parquet or .npz file")
    _add_config_arguments(parser)
    args = parser.parse_intermixed_args(argv)
    if "=" in args.output.name and args.output.suffix.lower() not in (".csv", ".parquet", ".npz"):
        raise InputError("Name the file first, as in: simulate labels.csv product=heston")

    from dml_lightning.app.sweeps import entry
    from dml_lightning.app.sweeps.compose import Composer

    composer = Composer(args.config_dir, args.config_name, args.config_path)
    entry.simulate(composer, args.overrides, args.output)


def _dashboard(argv: list[str]) -> None:
    parser = Parser("dml-lightning dashboard", description="Open MLflow on this machine only.")
    parser.add_argument(
        "store",
        nargs="?",
        metavar="tracking.uri=URI",
        help="by default MLFLOW_TRACKING_URI, else mlflow.db in this folder",
    )
    parser.add_argument("--port", type=int, help="by default the first free one from 5000")
    args = parser.parse_args(argv)

    from dml_lightning.app.tracking.dashboard import serve

    serve(args.store and args.store.removeprefix("tracking.uri="), args.port)


def _add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", default=[], metavar="KEY=VALUE", help="settings")
    parser.add_argument("--config-dir", "-cd", type=Path, help="a folder of your own YAML options")
    parser.add_argument("--config-name", "-cn", help="the top YAML file")
    parser.add_argument("--config-path", "-cp", type=Path, help="the folder of that file")
