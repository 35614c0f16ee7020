from bench.areas.sections import main

if __name__ == "__main__":
    main()
