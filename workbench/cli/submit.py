"""`workbench submit`: run a study as a Slurm job array, with no process left on the login node."""

from typing import Annotated

import typer

from workbench.errors import InputError

# Options that are not ours are for sbatch. `-h` is left out, as it would be found within one like -phigh.
CONTEXT = {"ignore_unknown_options": True, "help_option_names": ["--help"]}


def submit(
    study: Annotated[str, typer.Argument(help="An experiment (see `workbench list`) or a study's folder.")],
    parts: Annotated[int, typer.Option(help="The number of shares, each of which is a task of the array.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(help="Overrides, as for `run`, and options for sbatch, such as --time=2:00:00."),
    ] = None,
    array: Annotated[
        str | None, typer.Option(help="Send only these parts, as in 3,7; or 1-20%5 for five at a time.")
    ] = None,
    print_script: Annotated[
        bool, typer.Option("--print", help="Print the script, for another scheduler, and send nothing.")
    ] = False,
) -> None:
    """Send a study to Slurm as a job array, with a last job that writes the report."""
    from workbench.workflows.submit import plan_array

    overrides, sbatch_options = _separate(arguments or [])
    if any(name.startswith("-a") for name, *_ in sbatch_options):  # the last job would be an array too
        raise InputError("Write -a in full, as --array.")
    jobs = plan_array(study, overrides, parts, array)
    jobs.make_log_folder()
    if print_script:
        print(jobs.script(sbatch_options), end="")
        return
    array_id, report_id = jobs.submit(sbatch_options)
    print(f"Job {array_id} is the array, {jobs.tasks} of {parts}. Job {report_id} then writes the report.")
    print(f"Logs: {jobs.logs}\nProgress: workbench status {jobs.folder}")


def _separate(arguments: list[str]) -> tuple[list[str], list[list[str]]]:
    """The overrides, and the options for sbatch, each with its value if that is a word of its own."""
    overrides = []
    options: list[list[str]] = []
    awaits_value = False
    for word in arguments:
        is_override = "=" in word or word.startswith("~")
        if word.startswith("-"):
            options.append([word])
        elif awaits_value and not is_override:
            options[-1].append(word)
        else:
            overrides.append(word)
        awaits_value = word.startswith("-") and "=" not in word
    return overrides, options
