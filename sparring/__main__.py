from sparring.pipeline.cli import main

main()
