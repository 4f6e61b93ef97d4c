import { Event, begin, field, respond } from "../caxton";

export { caxton_abi_version } from "../caxton";

export function caxton_turn(): void {
  if (begin() == Event.Message) respond(field("content"));
}
