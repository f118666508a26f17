from qcorr_cli.cli.main import main

main()
