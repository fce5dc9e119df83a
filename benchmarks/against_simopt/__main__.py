from benchmarks.against_simopt.contest import main

if __name__ == "__main__":
    main()
