/** @typedef {Record<string, any>} Message */

/** @returns {Message} */
export function blankMessage() {
  return {
    id: null,
    performative: null,
    sender: null,
    receiver: null,
    content: null,
    conversation_id: null,
    reply_with: null,
    in_reply_to: null,
    reply_to: null,
    reply_by: null,
    protocol: null,
    ontology: null,
    language: null,
    encoding: null,
    timestamp: null,
    params: {},
  };
}

/**
 * The host leaves out the fields that are empty.
 * @type {(fields: Message) => Message}
 */
export const complete = (fields) => Object.assign(blankMessage(), fields);
