"""The kinds of controller. Each chooses an input and a hold for a situation."""
