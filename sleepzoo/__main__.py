"""The `sleepzoo` program."""

from sleepzoo import startup


def run() -> None:
    with startup.quick_exit():
        from sleepzoo.cli import main

        main()


if __name__ == "__main__":
    run()
