"""`workbench compile`: build the kernels now, so that no later fit has to wait for them."""

from typing import Annotated

import typer

from workbench.console import duration, say


def compile_command(
    jobs: Annotated[int | None, typer.Option(help="Processes to use. By default, one for each core.")] = None,
) -> None:
    """Compile every kernel and keep it on disk, as for a cluster or an image."""
    from workbench.workflows.compile import compile_kernels

    tasks = compile_kernels(jobs)
    say("Compiling the kernels. The first time, this takes a few minutes.")
    for task in tasks:
        outcome = f"{task.n_kernels} kernels compiled" if task.n_kernels else "already compiled"
        print(f"{task.models}: {outcome} ({duration(task.seconds)})", flush=True)
