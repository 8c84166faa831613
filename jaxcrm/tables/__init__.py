"""Users' tables on their way into a fit, and its answers on their way back."""
