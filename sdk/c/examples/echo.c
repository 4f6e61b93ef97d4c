#include "caxton.h"

static void echo(caxton_event event) {
  if (event != CAXTON_MESSAGE) return;
  char *content = caxton_field("content");
  caxton_return(content);
  free(content);
}

CAXTON_AGENT(echo)
