from polaron_jax.cli.main import main

main()
