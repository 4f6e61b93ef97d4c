//go:build wasip1

// Package caxton is for writing Caxton agents. Call [Register] from an init function.
package caxton

import (
	"encoding/json"
	"errors"
	"fmt"
	"runtime/debug"
)

// Message is a FIPA message. To send one, leave out the fields that are not wanted.
type Message struct {
	ID             string          `json:"id,omitempty"`
	Performative   string          `json:"performative,omitempty"`
	Sender         string          `json:"sender,omitempty"`
	Receiver       string          `json:"receiver,omitempty"`
	Content        json.RawMessage `json:"content,omitempty"`
	ConversationID string          `json:"conversation_id,omitempty"`
	ReplyWith      string          `json:"reply_with,omitempty"`
	InReplyTo      string          `json:"in_reply_to,omitempty"`
	ReplyTo        any             `json:"reply_to,omitempty"`
	ReplyBy        string          `json:"reply_by,omitempty"`
	Protocol       string          `json:"protocol,omitempty"`
	Ontology       string          `json:"ontology,omitempty"`
	Language       string          `json:"language,omitempty"`
	Encoding       string          `json:"encoding,omitempty"`
	Timestamp      string          `json:"timestamp,omitempty"`
	Params         map[string]any  `json:"params,omitempty"`
}

// Agent holds the handlers, of which any may be nil. An error or a panic fails the turn, and nothing of it commits.
type Agent struct {
	// OnMessage returns the content of the reply, or nil for none.
	OnMessage func(Message, Context) (any, error)
	OnTimer   func(name string, ctx Context) error
	Init      func(Context) error
	Migrate   func(Context) error
	Shutdown  func(Context) error
	// An error from BeforeMove keeps the agent where it is. AfterMove gets the old node if the move failed.
	BeforeMove  func(node string, ctx Context) error
	AfterMove   func(node string, ctx Context) error
	BeforeClone func(copy string, ctx Context) error
	AfterClone  func(original string, ctx Context) error
}

type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// NoRetry marks an error, so that the turn which returns it has no further attempt. It gives nil for nil.
func NoRetry(err error) error {
	if err == nil {
		return nil
	}
	return finalError{err}
}

var agent Agent

// Register makes the program this agent.
func Register(handlers Agent) { agent = handlers }

//go:wasmexport caxton_abi_version
func abiVersion() int32 { return 1 }

//go:wasmexport caxton_turn
func turn() {
	var ctx Context
	defer func() {
		if reason := recover(); reason != nil {
			ctx.Effect("fail", fmt.Sprint(reason), string(debug.Stack()))
		}
	}()
	if err := dispatch(ctx); err != nil {
		ctx.Effect("fail", err.Error(), "", map[string]bool{"retry": !errors.As(err, new(finalError))})
	}
}

func dispatch(ctx Context) error {
	var event struct {
		Name     string
		Argument json.RawMessage
	}
	if err := ctx.Request(&event, "event"); err != nil {
		return err
	}
	named := map[string]func(string, Context) error{
		"timer":       agent.OnTimer,
		"beforeMove":  agent.BeforeMove,
		"afterMove":   agent.AfterMove,
		"beforeClone": agent.BeforeClone,
		"afterClone":  agent.AfterClone,
	}[event.Name]
	switch {
	case event.Name == "message":
		return deliver(event.Argument, ctx)
	case named != nil:
		var name string
		if err := json.Unmarshal(event.Argument, &name); err != nil {
			return err
		}
		return named(name, ctx)
	case event.Name == "init" && agent.Init != nil:
		return agent.Init(ctx)
	case event.Name == "migrate" && agent.Migrate != nil:
		return agent.Migrate(ctx)
	case event.Name == "shutdown" && agent.Shutdown != nil:
		return agent.Shutdown(ctx)
	}
	return nil
}

func deliver(text json.RawMessage, ctx Context) error {
	if agent.OnMessage == nil {
		ctx.Effect("unhandled")
		return nil
	}
	var message Message
	if err := json.Unmarshal(text, &message); err != nil {
		return err
	}
	content, err := agent.OnMessage(message, ctx)
	if err == nil && content != nil {
		ctx.Effect("return", content)
	}
	return err
}
