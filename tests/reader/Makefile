# The reader's own build, and the program through which tests see the library.
include reader/Makefile

$(OUT)/describe: tests/reader/describe.c $(OUT)/libtncfs$(SUFFIX).a
	$(CC) $(FLAGS) $(LINK_FLAGS) -o $@ $^ $(LIBRARIES)
