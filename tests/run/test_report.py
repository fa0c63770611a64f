import os
import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

import fedocr
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, write_labels
from fedocr.report.comparison import Comparison
from fedocr.report.comparison_plot import comparison_plot
from fedocr.simulation.comparing import load_run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<b id=x>$\\oops$</b>"


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="Chromium is not installed")
def test_the_report_stands_alone_and_shows_users_text_as_text(onward, digit_lines, tmp_path):
    train, test = (read_labels(digit_lines / f"{part}.csv") for part in ("train", "test"))
    write_labels(tmp_path / "train.csv", [Sample(s.path, s.text, MARKUP + s.group) for s in train])
    write_labels(tmp_path / "test.csv", [*test, Sample(test[0].path, MARKUP)])
    onward |= {"data": tmp_path / "train.csv", "test": tmp_path / "test.csv", "clients": None}
    summary = fedocr.simulate(**onward, split="group", out=tmp_path / "run")
    alone = shutil.copy(tmp_path / "run" / "report.html", tmp_path)

    with sync_playwright() as playwright:
        page, fetched = playwright.chromium.launch(executable_path=CHROMIUM).new_page(), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(f"file://{alone}")
        assert [url for url in fetched if not url.startswith("data:")] == [f"file://{alone}"]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        for plot in (
            "Accuracy",
            "The split",
            "Accuracy by client",
            "Bytes sent",
            "Confusion matrix",
        ):
            assert page.get_by_alt_text(plot, exact=True).is_visible()
        assert f"{summary['test']['line_accuracy']:.1%}" in page.inner_text(".figures")
        links = page.evaluate("[...document.querySelectorAll('nav a')].map(link => link.hash)")
        assert links == page.evaluate(
            "[...document.querySelectorAll('section')].map(s => '#' + s.id)"
        )
        assert MARKUP in page.inner_text("#errors") and not page.locator("#x").count()
        wrong = round(101 * (1 - summary["test"]["line_accuracy"]))
        assert page.get_by_alt_text("A misread line").count() == wrong
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_run_with_nothing_to_plot_draws_no_plot(onward, tmp_path):
    fedocr.train(
        data=onward["data"], init=onward["init"], holdout=0, rounds=1, local_steps=1, out=tmp_path
    )
    page = (tmp_path / "report.html").read_text()
    assert "for 1 round." in page and "<img" not in page and "#learning" not in page


def test_a_comparison_has_curves_from_round_0(trained):
    run = load_run(trained)
    assert min(run.curve) == 0 and run.curve[0] < run.curve[8]
    unscored = replace(run, measures=dict.fromkeys(run.measures))
    plots = [
        comparison_plot(Comparison.of([each]))
        for each in (run, unscored, replace(run, curve={}), replace(unscored, curve={}))
    ]
    assert len(set(plots)) == 4
