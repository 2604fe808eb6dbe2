from .forecasting.full_size import main

if __name__ == "__main__":
    main()
