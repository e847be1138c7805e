"""The commands that read a result store."""

import click

COMMANDS: list[click.Command] = []
