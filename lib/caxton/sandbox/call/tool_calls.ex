defmodule Caxton.Sandbox.Call.ToolCalls do
  @moduledoc false
  # Counts a call's tool calls against its tenant's quota, and lists them for `details: true`.

  alias Caxton.{Codec, Native}
  alias Caxton.Sandbox.{Call, Secrets}

  @max_listed 1_000
  @max_bytes 1024 * 1024

  defstruct count: 0, listed: nil, room: @max_bytes

  @typedoc """
  `listed` has each tool call by its request's id, and is nil if the caller wants no list. `room` is
  the bytes that are left for arguments and outcomes.
  """
  @type t :: %__MODULE__{
          count: non_neg_integer(),
          listed: %{optional(integer()) => Caxton.Result.tool_call()} | nil,
          room: non_neg_integer()
        }

  @spec new(boolean()) :: t()
  def new(true = _list?), do: %__MODULE__{listed: %{}}
  def new(false), do: %__MODULE__{}

  @doc "Notes the guest's new requests. After an error, none of them may be served."
  @spec note_requests(t(), [{pos_integer(), term()}], Native.tenant()) ::
          {:ok, t()} | {:error, Caxton.Tenant.Refusal.t()}
  def note_requests(tool_calls, requests, tenant) do
    new = for {size, [id, "tool", name, args | _]} <- requests, do: {size, id, name, args}
    count = tool_calls.count + length(new)
    limit = if tenant != nil and new != [], do: Native.tenant_limits(tenant).max_tool_calls

    if limit != nil and count > limit do
      {:error, {:max_tool_calls, limit}}
    else
      {:ok, Enum.reduce(new, %{tool_calls | count: count}, &list/2)}
    end
  end

  @spec note_answers(t(), Native.answers()) :: t()
  def note_answers(%__MODULE__{listed: nil} = tool_calls, _answers), do: tool_calls
  def note_answers(tool_calls, answers), do: Enum.reduce(answers, tool_calls, &note_answer/2)

  @doc "Puts the list into a call's usage, with the secrets of `owner` masked."
  @spec add_to(Call.usage(), t(), pid() | nil) :: Call.usage()
  def add_to(usage, %__MODULE__{listed: nil}, _owner), do: usage

  def add_to(usage, %__MODULE__{listed: listed}, owner) do
    calls = for {_id, tool_call} <- List.keysort(Map.to_list(listed), 0), do: tool_call
    %{usage | calls: Secrets.redact_term(calls, owner || self())}
  end

  defp list(_request, %{listed: listed} = tool_calls)
       when listed == nil or map_size(listed) >= @max_listed,
       do: tool_calls

  defp list({size, id, name, args}, tool_calls) do
    {kept, tool_calls} = keep(tool_calls, size, {name, args})
    {name, args} = if kept == :too_large, do: {shorten(name), :too_large}, else: kept
    put_in(tool_calls.listed[id], %{tool: name, args: args, outcome: :unanswered})
  end

  defp shorten(name) when is_binary(name), do: String.slice(name, 0, 255)
  defp shorten(_not_a_name), do: nil

  defp note_answer({_request_size, wire}, tool_calls) do
    [id, ok?, value] = Codec.decode!(wire)

    if is_map_key(tool_calls.listed, id) do
      {outcome, tool_calls} = outcome(ok?, value, byte_size(wire), tool_calls)
      put_in(tool_calls.listed[id].outcome, outcome)
    else
      tool_calls
    end
  end

  defp outcome(true = _ok?, value, size, tool_calls) do
    {kept, tool_calls} = keep(tool_calls, size, value)
    {{:ok, kept}, tool_calls}
  end

  defp outcome(false, [_code, message], _size, tool_calls), do: {{:error, message}, tool_calls}

  defp keep(%{room: room} = tool_calls, size, _value) when size > room,
    do: {:too_large, tool_calls}

  defp keep(tool_calls, size, value), do: {value, %{tool_calls | room: tool_calls.room - size}}
end
