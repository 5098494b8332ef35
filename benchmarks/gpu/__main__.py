from benchmarks.gpu.table import main

if __name__ == "__main__":
    main()
