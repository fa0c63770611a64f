"""`report-public.html`: what may be said of a federated run to anyone.

Its template is given only the figures named here, so nothing that joins a summary can reach it.
"""

from typing import Any

FILE_NAME = "report-public.html"
_OF_THE_RUN = ("model", "parameters", "clients", "rounds")
_OF_THE_NOISE = (
    *("unit", "epsilon", "delta", "budget", "budget_raised_from", "run_epsilon", "rounds_charged"),
    *("noise_multiplier", "sample_rate", "secret_sample", "epsilon_if_sample_known", "population"),
    *("seeded", "start", "ledger_runs", "unprotected_runs", "other_unit_runs"),
)
_OF_THE_TEST = ("lines", "line_accuracy", "char_accuracy")


def render_public_report(summary: dict[str, Any]) -> str:
    from fedocr.report.page import templates  # A run needs FILE_NAME long before matplotlib.

    privacy, has_test = summary["privacy"], summary["test_source"] == "test"
    told = {
        "dp": privacy["dp"] and {name: privacy["dp"][name] for name in _OF_THE_NOISE},
        "secure_aggregation": privacy["secure_aggregation"]
        and {"smallest_sum": privacy["secure_aggregation"]["smallest_sum"]},
        "simulated": privacy.get("simulated"),
        "task_from_clients": privacy.get("task_from_clients"),
    }
    return (
        templates()
        .get_template("public.html")
        .render(
            summary={name: summary[name] for name in _OF_THE_RUN} | {"privacy": told},
            test={name: summary["test"][name] for name in _OF_THE_TEST} if has_test else None,
        )
    )
