from .forecasting.large_tables import main

if __name__ == "__main__":
    main()
