#include "messages.h"

#include <stdarg.h>

int complain(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fputs("tncfs-reader: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    return 0;
}

void put_inert(const char *text, FILE *stream) {
    for (const unsigned char *at = (const unsigned char *)text; *at; at++) {
        if (at[0] == 0xC2 && at[1] >= 0x80 && at[1] < 0xA0) fprintf(stream, "\\x%02x", *++at); /* C1 in UTF-8 */
        else if (*at < ' ' || *at == 0x7F) fprintf(stream, "\\x%02x", *at);
        else fputc(*at, stream);
    }
}
