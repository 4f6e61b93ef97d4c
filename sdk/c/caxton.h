/* Agents for Caxton, in C and C++. Values are JSON text, so use any JSON library, or none.
 * Every string that a function here returns is from malloc. A turn's instance is thrown away, so freeing is needed
 * only under `globals: :keep`. */

#ifndef CAXTON_H
#define CAXTON_H

#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

__attribute__((import_module("caxton"), import_name("call"))) int caxton_host_call(const char *request, size_t length);
__attribute__((import_module("caxton"), import_name("answer"))) void caxton_host_answer(char *target);

/* When `ok` is false, `json` is `[code, message]`. */
typedef struct {
  bool ok;
  char *json;
} caxton_answer;

static inline char *caxton_allocate(size_t length) {
  char *text = (char *)calloc(length + 1, 1);
  if (!text) abort();
  return text;
}

/* Makes any request of the ABI, formatted as by printf. Pass text through caxton_quote. */
__attribute__((format(printf, 1, 2))) static inline caxton_answer caxton_request(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  size_t length = (size_t)vsnprintf(NULL, 0, format, arguments);
  va_end(arguments);
  char *request = caxton_allocate(length);
  va_start(arguments, format);
  vsnprintf(request, length + 1, format, arguments);
  va_end(arguments);

  int size = caxton_host_call(request, length);
  free(request);
  caxton_answer answer = {size >= 0, caxton_allocate((size_t)abs(size))};
  caxton_host_answer(answer.json);
  return answer;
}

/* UTF-8 text as a JSON string. */
static inline char *caxton_quote(const char *text) {
  char *json = caxton_allocate(6 * strlen(text) + 2), *end = json;
  *end++ = '"';
  for (; *text; text++) {
    if ((unsigned char)*text < ' ' || *text == '"' || *text == '\\') {
      end += snprintf(end, 7, "\\u%04x", *text);
    } else {
      *end++ = *text;
    }
  }
  *end = '"';
  return json;
}

/* A request of the form [operation, text] or [operation, text, json]. */
static inline caxton_answer caxton_named(const char *operation, const char *text, const char *json) {
  char *quoted = caxton_quote(text);
  caxton_answer answer = caxton_request("[\"%s\",%s%s%s]", operation, quoted, json ? "," : "", json ? json : "");
  free(quoted);
  return answer;
}

/* One field of the turn's message. */
static inline char *caxton_field(const char *name) { return caxton_named("field", name, NULL).json; }
/* The state as the turn found it. */
static inline char *caxton_state(void) { return caxton_request("[\"state\"]").json; }
static inline caxton_answer caxton_tool(const char *name, const char *args) { return caxton_named("tool", name, args); }

/* Whether the turn's message has this performative. */
static inline bool caxton_is(const char *performative) {
  char *given = caxton_field("performative"), *wanted = caxton_quote(performative);
  bool same = strcmp(given, wanted) == 0;
  free(given);
  free(wanted);
  return same;
}

/* Which try of this message or timer the turn is, from 1. */
static inline int caxton_attempt(void) {
  char *json = caxton_request("[\"context\"]").json;
  const char *key = "\"attempt\":";
  int attempt = 1;
  /* A variable of the environment may have the same name, but its value is a string. */
  for (const char *at = json; (at = strstr(at, key));) {
    at += strlen(key);
    if (*at != '"') attempt = atoi(at);
  }
  free(json);
  return attempt;
}

/* These take effect when the turn commits. */
static inline void caxton_set_state(const char *json) { free(caxton_request("[\"setState\",%s]", json).json); }
static inline void caxton_return(const char *json) { free(caxton_request("[\"return\",%s]", json).json); }
static inline void caxton_reply(const char *act, const char *json) { free(caxton_named("reply", act, json).json); }
static inline void caxton_send(const char *to, const char *fields) { free(caxton_named("send", to, fields).json); }
static inline void caxton_advertise(const char *capability) { free(caxton_named("advertise", capability, NULL).json); }

/* Ends the turn, and nothing of it commits. */
__attribute__((noreturn)) static inline void caxton_fail(const char *message) {
  caxton_named("fail", message, NULL);
  abort();
}

/* Like caxton_fail, and the turn has no further attempt. */
__attribute__((noreturn)) static inline void caxton_fail_no_retry(const char *message) {
  caxton_named("fail", message, "\"\",{\"retry\":false}");
  abort();
}

/* The request ["event"] gives the name of any other event, and the argument of each. */
typedef enum { CAXTON_MESSAGE, CAXTON_TIMER, CAXTON_INIT, CAXTON_MIGRATE, CAXTON_SHUTDOWN, CAXTON_OTHER } caxton_event;

static inline caxton_event caxton_current_event(void) {
  char *id = caxton_field("id");
  bool message = strcmp(id, "null") != 0;
  free(id);
  if (message) return CAXTON_MESSAGE;
  char *json = caxton_request("[\"event\"]").json;
  caxton_event event = strstr(json, "\"name\":\"timer\"")      ? CAXTON_TIMER
                       : strstr(json, "\"name\":\"init\"")     ? CAXTON_INIT
                       : strstr(json, "\"name\":\"migrate\"")  ? CAXTON_MIGRATE
                       : strstr(json, "\"name\":\"shutdown\"") ? CAXTON_SHUTDOWN
                                                               : CAXTON_OTHER;
  free(json);
  return event;
}

/* Makes the program an agent whose turns are `void handler(caxton_event)`. Use it in one file. */
#define CAXTON_AGENT(handler)                                                                   \
  __attribute__((export_name("caxton_abi_version"))) int caxton_abi_version(void) { return 1; } \
  __attribute__((export_name("caxton_turn"))) void caxton_turn(void) { handler(caxton_current_event()); }

#endif
