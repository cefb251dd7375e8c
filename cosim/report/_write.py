"""Writing a folder's report, without touching a file that is not ours."""

import json
import os
from pathlib import Path

from cosim.core._errors import InputError
from cosim.report._assessment_page import assessment_page
from cosim.report._benchmark_page import benchmark_page
from cosim.report._comparison_page import comparison_page
from cosim.report._drawing import house_style
from cosim.report._hosting_page import hosting_page
from cosim.report._page import render
from cosim.report._run_page import run_page
from cosim.report._tuning_page import tuning_page
from cosim.results._assessment import ASSESSMENT, Assessment
from cosim.results._benchmark import BENCHMARK, Benchmark
from cosim.results._comparison import Comparison, is_comparison
from cosim.results._disk import replace_file
from cosim.results._folder import FIGURE_LIST, FIGURES, REPORT, remove_report
from cosim.results._hosting import HOSTING, Hosting
from cosim.results._result import Result
from cosim.results._tuning import TUNING, Tuning


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html` and `figures/*.png` into a result folder.

    Parameters
    ----------
    folder : str or path
        The folder of a run, or of any command that makes several.

    Returns
    -------
    Path
        The page.

    Raises
    ------
    InputError
        If the folder is none of those, is damaged, or cannot be written.
    """
    folder = Path(folder).expanduser()
    with house_style():
        if is_comparison(folder):
            page = comparison_page(Comparison(folder))
        elif ASSESSMENT.read(folder):
            page = assessment_page(Assessment(folder))
        elif TUNING.read(folder):
            page = tuning_page(Tuning(folder))
        elif HOSTING.read(folder):
            page = hosting_page(Hosting(folder))
        elif BENCHMARK.read(folder):
            page = benchmark_page(Benchmark(folder))
        else:
            page = run_page(Result(folder))
        html, images = render(page)
    try:
        _check_figures(folder / FIGURES, list(images))
        remove_report(folder)
        (folder / FIGURES).mkdir(exist_ok=True)
        # The list goes first, so that an interrupted report leaves no figure unaccounted for.
        replace_file(folder / FIGURES / FIGURE_LIST, json.dumps(list(images), indent=2).encode())
        for name, content in images.items():
            replace_file(folder / FIGURES / name, content)
        replace_file(folder / REPORT, html)
    except OSError as error:
        raise InputError(f"The report cannot be written in {folder}: {error.strerror}.") from None
    return folder / REPORT


def _check_figures(figures: Path, names: list[str]) -> None:
    if os.path.lexists(figures) and not figures.is_dir():
        raise InputError(f"{figures} is a file, and the report needs a folder there. Move it.")
    ours = _our_files(figures)
    for name in (FIGURE_LIST, *names):
        if name not in ours and os.path.lexists(figures / name):
            raise InputError(
                f"{figures / name} is not from a cosim report, which would replace it. Move it."
            )


def _our_files(figures: Path) -> list[str]:
    try:
        names = json.loads((figures / FIGURE_LIST).read_bytes())
    except (FileNotFoundError, ValueError):
        return []
    if isinstance(names, list) and all(str(name).endswith(".png") for name in names):
        return [FIGURE_LIST, *names]
    return []
