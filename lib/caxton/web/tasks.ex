defmodule Caxton.Web.Tasks do
  @moduledoc false
  # The actions that signal and cancel an agent's tasks.

  alias Caxton.{Agent, Bounded, Options}
  alias Caxton.Web.{Agents, Call, Error, Response}

  @signal_fields [name: [required: true, type: :string], value: [type: :any]]

  @spec signal(Call.t()) :: Call.result()
  def signal(call) do
    fields = Options.from_guest!(call.body, @signal_fields)
    change(call, &Agent.signal(&1, call.item, fields.name, fields.value), :signalled)
  end

  @spec cancel(Call.t()) :: Call.result()
  def cancel(call), do: change(call, &Agent.cancel_task(&1, call.item), :cancelled)

  defp change(call, action, status) do
    work = fn -> with {:ok, agent} <- Agents.find_guest(call), do: action.(agent) end

    case Bounded.run(work, Call.timeout!(call)) do
      {:ok, :ok} ->
        {:ok, Response.json(200, %{name: call.id, id: call.item, status: status}),
         %{task: call.item}}

      {:ok, {:error, :not_found}} ->
        {:error,
         Error.new(404, :unknown_task, "the agent has no task #{Options.show(call.item)}")}

      {:ok, {:error, error}} ->
        {:error, error}

      :timeout ->
        error = Error.new(504, :timeout, "the agent or its store did not answer in time")
        {:error, %{error | outcome: :unknown}}
    end
  end
end
