"""The Python interface. Its slow imports are late, so that `import sparring` stays quick."""
