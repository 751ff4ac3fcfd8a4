"""An OpenAI-compatible server on loopback, for simulators that call a model themselves."""
