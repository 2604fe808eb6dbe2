"""The check on a card, and what can be counted without one: registers, memory and bytes moved."""
