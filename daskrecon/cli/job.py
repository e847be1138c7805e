"""The commands that run a job and watch it."""

import click

COMMANDS: list[click.Command] = []
