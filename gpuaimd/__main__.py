from gpuaimd.cli.app import main

main()
