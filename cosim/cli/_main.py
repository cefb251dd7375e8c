"""The `cosim` command. Each subcommand imports what it needs when it runs, to keep help quick."""

import io
import os
import sys
from typing import Any

import click

import cosim
from cosim.cli._assess import assess
from cosim.cli._benchmark import benchmark
from cosim.cli._compare import compare
from cosim.cli._host import host
from cosim.cli._options import (
    FEEDER_OPTIONS,
    PROFILE_OPTIONS,
    RUN_OPTIONS,
    GroupedCommand,
    folder_options,
    report_option,
    scenario_options,
)
from cosim.cli._tune import tune
from cosim.core._errors import CosimError, InputError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except CosimError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except (MemoryError, RuntimeError) as error:
            # A new thread is the first thing that a limit on address space refuses.
            if isinstance(error, RuntimeError) and "can't start new thread" not in str(error):
                raise
            click.echo("Error: out of memory. Use shorter profiles, or fewer --jobs.", err=True)
            ctx.exit(1)
        except KeyboardInterrupt:
            click.echo(
                "Interrupted. A run keeps every interval that it finished. "
                "Repeat the command with --resume to continue.",
                err=True,
            )
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="opendss-cosim", prog_name="cosim")
def cli() -> None:
    """Test voltage control on an OpenDSS feeder.

    FEEDER is a built-in name (ieee123, sce47, sce47-paper), a .dss file or a scenario .toml.
    Exit status: 0 done, 1 failed while running, 2 bad input.
    """


@cli.command(cls=GroupedCommand)
@click.argument("feeder")
@folder_options
@report_option
@scenario_options(RUN_OPTIONS)
def run(feeder: str, report: bool, **options: Any) -> None:
    """Run the closed loop into a result folder."""
    from cosim.cli._screen import progress_bar
    from cosim.cli._views import show_run

    first_slot: list[int] = []

    def progress(done: int, total: int) -> None:
        if not first_slot:
            first_slot.append(done)
        if bar:
            bar(done, total)

    with progress_bar("slots") as bar:
        result = cosim.run(feeder, progress=progress, **options)
    if options["resume"]:
        click.echo(f"Resumed at slot {first_slot[0]:,}." if first_slot else "Already complete.")
    show_run(result)
    if report:
        click.echo(f"Report: {cosim.write_report(result.folder)}")


@cli.command()
@click.argument("feeder")
@click.option("--load-levels", metavar="LIST", help="Shares of nameplate (0.2,0.4,0.6,0.8,1).")
@click.option("--pv-levels", metavar="LIST", help="Shares of rated output (0,0.5,1).")
@click.option("--out", metavar="FOLDER", help="Where the CSV files go (a new one in results/).")
@click.option("--force", is_flag=True, help="Replace earlier files.")
@scenario_options(FEEDER_OPTIONS)
def validate(feeder: str, **options: Any) -> None:
    """Compare the models with AC over load and PV levels."""
    from cosim.cli._views import show_validation

    show_validation(cosim.validate(feeder, **options))


@cli.command()
@click.argument("folder")
def report(folder: str) -> None:
    """Make report.html and figures for a result folder."""
    click.echo(f"Report: {cosim.write_report(folder)}")


@cli.command(cls=GroupedCommand)
@click.argument("feeder")
@scenario_options(FEEDER_OPTIONS | PROFILE_OPTIONS)
def inspect(feeder: str, **options: Any) -> None:
    """Show the nodes, devices, controls and shapes of a feeder, and how profiles are read."""
    from cosim.cli._profile_view import show_profiles
    from cosim.cli._views import show_feeder
    from cosim.running._inspection import load_circuit

    scenario = cosim.load_scenario(feeder, **options)
    circuit = load_circuit(scenario)
    show_feeder(circuit)
    show_profiles(circuit, scenario)


@cli.command()
@click.argument("feeder")
@click.option("--out", metavar="FILE", default="scenario.toml", help="Where (scenario.toml).")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def init(feeder: str, out: str, force: bool) -> None:
    """Write a commented scenario file to edit."""
    from cosim.running._template import write_template

    click.echo(f"Wrote {write_template(feeder, out, force)}. Edit it, then: cosim run {out}")


@cli.command("export-dss")
@click.argument("folder")
@click.option("--slot", type=int, required=True, help="The slot, counted from 0.")
@click.option("--out", metavar="FILE", help="Where (slot_N.dss in the result folder).")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def export_dss(folder: str, slot: int, out: str | None, force: bool) -> None:
    """Write a script that reproduces one slot in plain OpenDSS."""
    click.echo(f"Wrote {cosim.export_dss(folder, slot, out=out, force=force)}")


cli.add_command(assess)
cli.add_command(benchmark)
cli.add_command(compare)
cli.add_command(host)
cli.add_command(tune)


def main() -> None:
    # Set before numpy loads: a run uses one thread, and idle BLAS threads would spin.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A name may not fit the code page.
    cli(prog_name="cosim")
