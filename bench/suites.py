from .forecasting.suites import main

if __name__ == "__main__":
    main()
