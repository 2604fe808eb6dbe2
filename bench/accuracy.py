from .forecasting.accuracy import main

if __name__ == "__main__":
    main()
