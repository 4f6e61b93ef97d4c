// Bids for parcels by weight, at the rate that a tool gives, and counts the jobs that it wins.

import { Event, advertise, begin, field, is, respond, setState, state, tool } from "../caxton";

export { caxton_abi_version } from "../caxton";

export function caxton_turn(): void {
  if (begin() == Event.Init) {
    advertise("shipping");
    setState("0");
  } else if (is("cfp")) {
    const kg = parseFloat(field("content"));
    if (isNaN(kg)) throw new Error("the weight must be a number");
    respond((kg * parseFloat(tool("rate", '"assemblyscript"').json)).toString());
  } else if (is("accept-proposal")) {
    const won = (i32.parse(state()) + 1).toString();
    setState(won);
    respond(won);
  }
}
