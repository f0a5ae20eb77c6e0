# The hooks use the tools of the `dev` extra, so they run the same checks as .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        types: [python]
        pass_filenames: false
      - id: released-fixtures
        name: released fixtures are unchanged
        entry: git diff --cached --exit-code --stat --diff-filter=DMR -- tests/fixtures
        language: system
        always_run: true
        pass_filenames: false
