"""This module holds the SQL of the `outbox` table, where each notification is kept until it has been sent."""

from oddwatch.store.database import Database, Statement


def load(database: Database) -> list[tuple[int, str, bytes]]:
    """Return the number, the name of the queue and the JSON of each waiting notification, oldest first."""
    return database.rows("SELECT number, lane, notice FROM outbox ORDER BY number")


def insert(number: int, queue: str, notification: bytes) -> Statement:
    return "INSERT INTO outbox VALUES (?, ?, ?)", (number, queue, notification)


def update(number: int, notification: bytes) -> Statement:
    return "UPDATE outbox SET notice = ? WHERE number = ?", (notification, number)


def delete(number: int) -> Statement:
    return "DELETE FROM outbox WHERE number = ?", (number,)
