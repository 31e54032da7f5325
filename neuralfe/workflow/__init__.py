"""The public calls, each built from the layers below."""
