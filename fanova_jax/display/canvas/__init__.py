"""How functions are drawn: panels, curves and maps. It knows no model."""
