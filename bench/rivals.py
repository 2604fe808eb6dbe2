from .forecasting.rivals import main

if __name__ == "__main__":
    main()
