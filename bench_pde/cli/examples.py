"""The examples that `--help` and the manual's reference show for each command."""

from bench_pde.study_list import STUDIES

# For each command, what an example does, and the arguments that follow the command's name.
EXAMPLES = {
    "run": [
        ("Run the smallest suite, to see that everything works", "--suite smoke"),
        (
            "Train and score your own model on one case",
            "--suite smoke --case uniform-10 --model my_net.py",
        ),
        (
            "Compare two learning rates on the validation samples",
            "--suite smoke --model pod-nn --option learning_rate=1e-3,1e-2",
        ),
        ("See what the paper's protocol would cost", "--suite full --dry-run"),
    ],
    "build": [
        (
            "Solve the test samples of one case in advance",
            "--suite full --case uniform-100 --split test",
        )
    ],
    "check": [
        ("Check your adapter", "my_net.py"),
        ("Check the built-in networks on your GPU", "--device cuda"),
    ],
    "export": [
        (
            "Write the training samples of one case for NumPy",
            "--suite smoke --case uniform-10 --split train --to train.npz",
        )
    ],
    "score": [
        (
            "Score your predictions for the test samples of one case",
            "predictions.npy --suite smoke --case uniform-10 --name my-model",
        )
    ],
    "import": [
        ("Import a file that has the arrays kappa and u", "mine.npz --name mine"),
        ("Name the arrays yourself", "mine.npz --name mine --kappa conductivity --u head"),
    ],
    "list": [("See which names --suite, --case and --model accept", "")],
    "leaderboard": [
        ("Merge the results from another machine into the directory runs", "runs --add other-runs"),
        ("Write a LaTeX table for one case", "runs --to table.tex --case uniform-10"),
    ],
    "verify": [("Verify every record in the directory runs", "runs")],
    "plot": [
        (
            "Draw the first test sample, and the prediction of pod-nn",
            "--suite smoke --case uniform-10 --model pod-nn",
        ),
        (
            "Draw the test sample on which pod-nn has its largest error",
            "--suite smoke --case uniform-10 --model pod-nn --sample worst",
        ),
    ],
}


def command_lines(command: str) -> dict[str, str]:
    """Return the full command line of each example of a command, by what the example does."""
    study = next((study for study in STUDIES if command in study.commands), None)
    examples = study.module("commands").EXAMPLES if study else EXAMPLES
    return {
        purpose: f"bench-pde {command} {arguments}".strip()
        for purpose, arguments in examples[command]
    }


def help_text(command: str) -> str:
    """Return the examples of a command, as they appear at the end of its `--help`."""
    # A backspace character keeps the help formatter from rewrapping the paragraph below it.
    paragraphs = [f"\b\n{purpose}:\n  {line}" for purpose, line in command_lines(command).items()]
    return "\n\n".join(["Examples:", *paragraphs])
