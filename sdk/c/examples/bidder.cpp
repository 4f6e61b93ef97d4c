// Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.

#include <string>

#include "caxton.h"

static double number(char *json, const char *complaint) {
  char *end;
  double value = strtod(json, &end);
  if (end == json) caxton_fail(complaint);
  free(json);
  return value;
}

static void bidder(caxton_event event) {
  if (event == CAXTON_INIT) {
    caxton_advertise("shipping");
    caxton_set_state("0");
  } else if (caxton_is("cfp")) {
    double kg = number(caxton_field("content"), "the weight must be a number");
    double rate = number(caxton_tool("rate", "\"c\"").json, "there is no rate");
    caxton_return(std::to_string(kg * rate).c_str());
  } else if (caxton_is("accept-proposal")) {
    std::string won = std::to_string(int(number(caxton_state(), "the state must be a number")) + 1);
    caxton_set_state(won.c_str());
    caxton_return(won.c_str());
  }
}

CAXTON_AGENT(bidder)
