from .attention.pretrained import main

if __name__ == "__main__":
    main()
