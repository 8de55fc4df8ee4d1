version: v2
lint:
  use:
    - STANDARD
  except:
    # The folders are the Python package of the generated code.
    - PACKAGE_DIRECTORY_MATCH
breaking:
  use:
    - WIRE
