defmodule Caxton.Web.DeadLetters do
  @moduledoc false
  # The actions that list, redeliver and discard a durable agent's dead letters.
  #
  # The id `all` stands for every dead letter. It has to be written out, so that a script whose
  # variable for the id is empty does not discard them all.

  alias Caxton.{Agent, Bounded, DeliveryError, Options, StoreError}
  alias Caxton.Message.Guest
  alias Caxton.Web.{Agents, Call, Error, Response}

  @spec dead_letters(Call.t()) :: Call.result()
  def dead_letters(call) do
    limit = Call.limit!(call, 100)
    cursor = Options.cast!(:after, call.query["after"] || "", :string)
    # One more than the limit shows whether there is a next page.
    opts = [limit: limit + 1, after: cursor, timeout: :infinity]

    case Bounded.run(fn -> read(call, opts) end, Call.timeout!(call)) do
      {:ok, {:ok, letters}} ->
        {page, rest} = Enum.split(letters, limit)
        next = if rest != [], do: List.last(page).id
        {:ok, Response.json(200, %{dead_letters: Enum.map(page, &describe/1), next: next})}

      {:ok, {:error, error}} ->
        {:error, error}

      :timeout ->
        {:error, Error.new(504, :timeout, "the store did not answer in time")}
    end
  end

  @spec redeliver(Call.t()) :: Call.result()
  def redeliver(call), do: change(call, &Agent.redeliver/2, :redelivered)

  @spec discard(Call.t()) :: Call.result()
  def discard(call), do: change(call, &Agent.discard/2, :discarded)

  # The stored tenant decides, and not that of the running agent. An agent that is not durable may
  # have taken the name of another tenant's stopped one.
  defp read(call, opts) do
    case Agents.stored?(call) do
      {:ok, true} -> Agent.dead_letters({call.platform.name, call.id}, opts)
      {:ok, false} -> with {:ok, _entry} <- Agents.find(call), do: {:ok, []}
      {:error, error} -> {:error, error}
    end
  end

  defp change(call, command, status) do
    which = if call.item == "all", do: :all, else: call.item

    work = fn ->
      with {:ok, agent} <- find_running(call), do: explain(command.(agent, which), call)
    end

    case Bounded.run(work, Call.timeout!(call)) do
      {:ok, :ok} ->
        response = Response.json(200, %{name: call.id, id: call.item, status: status})
        {:ok, response, %{dead_letter: call.item}}

      {:ok, {:error, error}} ->
        {:error, error}

      :timeout ->
        unknown_outcome(Error.new(504, :timeout, "the agent or its store did not answer in time"))
    end
  end

  defp find_running(call) do
    case Agents.find_guest(call) do
      {:error, %Error{code: :unknown_agent} = unknown} ->
        if Agents.stored?(call) == {:ok, true} do
          message = "the agent is not running; start it to change its dead letters"
          {:error, Error.new(409, :not_running, message)}
        else
          {:error, unknown}
        end

      result ->
        result
    end
  end

  defp explain({:error, :not_found}, call) do
    message = "the agent has no dead letter #{Options.show(call.item)}"
    {:error, Error.new(404, :unknown_dead_letter, message)}
  end

  defp explain({:error, :timer_in_use}, _call) do
    message = "the agent has set that timer again; redeliver the dead letter after it has rung"
    {:error, Error.new(409, :timer_in_use, message)}
  end

  # A write that seemed to fail may have happened.
  defp explain({:error, %StoreError{reason: :backend} = error}, _call),
    do: unknown_outcome(Error.from_exception(error))

  defp explain(result, _call), do: result

  defp unknown_outcome(error) do
    message = error.message <> "; the outcome is unknown, so list the dead letters again"
    {:error, %{error | message: message, outcome: :unknown}}
  end

  defp describe(letter) do
    message = if letter.message, do: Guest.fields(letter.message)
    %{letter | message: message, error: describe_error(letter.error)}
  end

  defp describe_error(%DeliveryError{} = error),
    do: %{kind: error.reason, message: Exception.message(error), stack: nil, logs: []}

  defp describe_error(%Caxton.RuntimeError{} = error),
    do: Map.take(error, [:kind, :message, :stack, :logs])
end
