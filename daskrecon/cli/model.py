"""The commands that start from raw history."""

import click

COMMANDS: list[click.Command] = []
