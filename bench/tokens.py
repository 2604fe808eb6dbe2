from .forecasting.tokens import main

if __name__ == "__main__":
    main()
