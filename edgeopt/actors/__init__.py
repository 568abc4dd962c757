"""Actors on asyncio: each owns its state and a bounded mailbox, and a supervisor owns their tasks."""

from edgeopt.actors.actor import Actor
from edgeopt.actors.mailbox import Mailbox, MailboxClosed
from edgeopt.actors.supervisor import ActorFailed, Restart, Supervisor

__all__ = ["Actor", "ActorFailed", "Mailbox", "MailboxClosed", "Restart", "Supervisor"]
