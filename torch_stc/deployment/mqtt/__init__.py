"""Serve a controller to many plants over MQTT. ``python -m torch_stc serve`` runs it."""
